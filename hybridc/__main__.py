"""`python -m hybridc`."""

from hybridc.cli import main

raise SystemExit(main())

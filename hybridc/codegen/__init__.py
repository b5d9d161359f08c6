"""From the IR to C."""

from hybridc.codegen.driver import Generated, generate, stages

__all__ = ["Generated", "generate", "stages"]

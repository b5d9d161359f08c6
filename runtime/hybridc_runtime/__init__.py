"""What a generated package needs at run time. Users reach it through `hybridc`."""

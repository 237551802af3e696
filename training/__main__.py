"""Worker processes cannot import this module, so the work is in ``build``."""

from training.build import main

main()

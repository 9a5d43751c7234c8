"""``python -m screenlang``."""

from ._cli.commands import main

raise SystemExit(main())

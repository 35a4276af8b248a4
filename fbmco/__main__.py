"""`python -m fbmco` is the `fbmco` command."""

from fbmco.cli.main import main

raise SystemExit(main())

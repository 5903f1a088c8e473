"""`python -m puq_hpc` is `puq`."""

from puq_hpc.cli.main import main

raise SystemExit(main())

from ctrecon.cli import main

raise SystemExit(main())

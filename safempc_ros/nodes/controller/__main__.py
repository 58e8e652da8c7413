"""Runs the controller node."""

from .node import main

raise SystemExit(main())

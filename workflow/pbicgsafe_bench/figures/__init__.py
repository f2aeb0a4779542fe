"""The figures. They read the tables, and never run a solver."""

"""What the rules ask: which files are wanted, and with which settings. Snakemake calls what takes `wildcards`."""

"""Setting two runs of the workflow side by side, or one beside the reference results."""

"""Running a job: its tasks, the worker that performs them, and the records that they leave."""

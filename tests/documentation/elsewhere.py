"""The manual's commands that a quick test cannot run as they stand. Each has a reason, and names its test."""

import re
from typing import NamedTuple


class Entry(NamedTuple):
    pattern: str
    """It must match the whole command."""
    reason: str
    test: str | None
    """The test that runs it or its like, as in pytest's arguments, or `.ci/run`. None if nothing does."""

    def matches(self, command):
        return bool(re.fullmatch(self.pattern, command))


WHEEL = "packaging/test_wheel.py::test_the_wheel_from_a_bare_install_to_the_report"
SETUP = "packaging/test_ready_made.py::test_linking_replaces_pips_packages_and_outlasts_a_killed_pip"
END_TO_END = "workflow/test_end_to_end.py::"
CORES = r"snakemake --cores \d+"
PROFILE = "--profile workflow/profiles/slurm"
A_WORKFLOW, AN_INSTALL = (
    "It runs the workflow, which takes seconds even on a tiny config.",
    "It installs packages.",
)

ELSEWHERE = [
    Entry(r"pip install (\.|'\.\[workflow\]')", AN_INSTALL, WHEEL),
    Entry("pbicgsafe setup", AN_INSTALL, SETUP),
    Entry("make env( SETUP=--conda-forge)?", AN_INSTALL, ".ci/run"),
    Entry(
        "make env SETUP=--build|PETSC_CONFIGURE_OPTIONS=.* make env", "It compiles PETSc for minutes.", None
    ),
    Entry(
        r"(conda env|micromamba) create --file environment\.yml",
        "It installs packages. The test only compares the file with pyproject.toml.",
        "packaging/test_metadata.py::test_conda_environment_agrees_with_pyproject",
    ),
    Entry("sudo apt-get install .* slurmctld .*", AN_INSTALL, ".ci/run"),
    Entry("sudo apt-get install .* vde-switch .*", "It installs what only a benchmark needs.", None),
    Entry("pbicgsafe reproduce( DIR| study --yes)?", "It installs packages, and runs the workflow.", WHEEL),
    Entry(f"make reproduce|{CORES}", A_WORKFLOW, END_TO_END + "test_second_run_does_nothing"),
    Entry(
        rf"{CORES} results/(hiding|replacement_study)\.md",
        A_WORKFLOW,
        END_TO_END + "test_every_table_and_figure_is_written_with_its_provenance",
    ),
    Entry(f"{CORES} --dry-run", A_WORKFLOW, END_TO_END + "test_a_setting_reruns_only_what_depends_on_it"),
    Entry("snakemake --report", A_WORKFLOW, END_TO_END + "test_snakemakes_lint_and_report_work"),
    Entry(
        rf"{CORES} results/iterations\.csv",
        A_WORKFLOW,
        "workflow/test_supply.py::test_a_new_matrix_reaches_a_table_that_exists",
    ),
    Entry(
        rf"{CORES} fetch|snakemake fetch --cores \d+",
        A_WORKFLOW,
        "workflow/test_supply.py::test_a_failed_download_is_tried_again_by_the_next_run",
    ),
    Entry(
        f"({CORES}|snakemake) survey",
        A_WORKFLOW,
        "workflow/test_survey.py::test_offline_it_takes_the_nonsymmetric_matrices_at_hand",
    ),
    Entry(
        f"snakemake {PROFILE}( --default-resources .*)?",
        "It needs SLURM.",
        "slurm/test_profile.py::test_default_resources_reach_sbatch",
    ),
    Entry(f"snakemake reproduce {PROFILE}", "It needs SLURM, and runs the whole workflow there.", None),
    Entry(
        "module load .*",
        "The names are a site's own.",
        "slurm/test_profile.py::test_every_job_loads_the_modules",
    ),
    Entry(
        "mkdir -p results/records/scaling|scp 'cluster:.*' results/records/scaling/",
        "It needs a second machine. The test copies the records between two folders.",
        "workflow/test_joining.py::test_timings_that_are_copied_from_a_cluster_stand_beside_the_laptops",
    ),
    Entry(
        "export https_proxy=.*",
        "It names a proxy that does not exist.",
        "downloads/test_two_hosts.py::test_behind_a_proxy_both_variables_are_needed_and_the_message_says_so",
    ),
    Entry(
        r"mpiexec -n 2 \./program -python /path/to/python -ksp_type python -ksp_python_type pbicgsafe\.KSP",
        "The program must be compiled first.",
        "clients/test_c_program.py::test_on_a_terminal",
    ),
    Entry(
        r"make bench( SETUP=--build)?|python -m pbicgsafe_bench\.benchmarks\.speed --only .*",
        "It is a benchmark. The test runs one small case, and not by this command.",
        "harness/test_benchmarks.py::test_a_case_leaves_a_record_and_a_table_that_names_the_build",
    ),
    Entry("make bench-auto|sudo make bench-link", "It is a benchmark of many minutes.", None),
    Entry(
        r"PYTHONPATH=tests .* -m sequences\.run \d+ \d+ 600",
        "It runs for ten minutes.",
        "sequences/test_sequences.py::test_sequences",
    ),
    Entry(
        r"\.ci/run|(sudo )?make (lint|test|test-complex|test-slurm|test-wheel)|pytest( tests/\w+)+",
        "It runs these tests or their like.",
        ".ci/run",
    ),
    Entry(
        r"pbicgsafe compare( \S+){0,2}",
        "It needs folders in which the workflow has run.",
        "workflow/test_compare.py::test_one_bit_is_a_difference_and_its_iteration_is_named",
    ),
    Entry("make reference", "It runs the whole workflow.", "workflow/test_reference.py::test_all_of_it"),
    Entry("make test-manual", "It takes minutes.", "workflow/test_manual.py::test_every_table"),
    Entry("make rehearsal", "It takes as long as the paper's whole job.", None),
    Entry(r"source \.venv/bin/activate|\$EDITOR config/config\.yaml", "It runs nothing of ours.", None),
    Entry("pbicgsafe solve|python -m mpi4py", "It is only the name of a command, with no arguments.", None),
]

"""Run a study: snakemake --cores 16 [--config overrides="study=smoke"]. Settings are in conf/."""

from snakemake.utils import min_version

from dpme.study.workflow import open_study

min_version("9.0")

study = open_study(workflow, config)


wildcard_constraints:
    key="[0-9a-f]+",
    seed="[0-9]+",


rule all:
    input:
        study.records,
        study.report_files,
        study.tracking_receipts,
    message:
        "Finishing the study"


include: "workflow/rules/generate.smk"
include: "workflow/rules/solve.smk"
include: "workflow/rules/track.smk"
include: "workflow/rules/report.smk"


onstart:
    study.start(workflow)


onsuccess:
    print(f"Open {study.report_files[0]}, or browse the runs with `dpme ui`.")

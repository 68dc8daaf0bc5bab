rule build_report:
    """Assemble runs.csv, the tables, the figures and report.html from the run records."""
    input:
        study.records,
    output:
        study.report_files,
    localrule: True
    resources:
        host_cores=1,
        mem_mb=2000,
        runtime=30,
    params:
        job=study.job,
    message:
        "Building the report"
    shell:
        "{params.job:q} report"

rule track_runs:
    """Log the runs of one instance setting to MLflow. Only one such job runs at a time."""
    input:
        study.batch_records,
    output:
        study.tracking_pattern,
    localrule: True
    priority: 2
    resources:
        host_cores=1,
        trackers=1,
        mem_mb=1000,
        runtime=60,
    params:
        job=study.job,
    message:
        "Logging runs to MLflow"
    shell:
        "{params.job:q} track {wildcards.key}"

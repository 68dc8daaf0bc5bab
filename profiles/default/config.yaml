# Snakemake reads this profile by itself.
keep-going: true
scheduler: greedy
quiet: [reason, host]

# An output's path holds a hash of its settings and code, and every file is written atomically.
# So a file that exists is complete and current, whatever happened to the run that wrote it.
rerun-triggers: [mtime]
drop-metadata: true
ignore-incomplete: true

# The Snakefile takes a lock of its own, which ends with the process, however that ends.
nolock: true

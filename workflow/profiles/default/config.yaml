# Snakemake finds this by itself, as profiles/default beside the Snakefile.
logger: pbicgsafe # progress in place of Snakemake's own output, which --logger-pbicgsafe-full brings back
keep-going: true
rerun-incomplete: true
nolock: true # the workflow has a lock of its own, which a killed run does not leave behind
scheduler: greedy

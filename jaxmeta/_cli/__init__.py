"""The command line and study files."""

# The name under which a study's own Python file is run.
USER_MODULE = "jaxmeta_study_model"

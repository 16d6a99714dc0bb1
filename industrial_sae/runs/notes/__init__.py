"""What a run tells its user, a file for each subject. making/pipeline.py gathers the notes."""

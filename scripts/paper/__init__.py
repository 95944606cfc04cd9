"""The parts of scripts/paper_studies.py."""

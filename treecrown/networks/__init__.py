"""The backbone, the teacher and the student, with their weights and training. Arrays only."""

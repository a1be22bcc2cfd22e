"""What a declared model is asked: each module answers one kind of question for `Model`."""

"""What a table rests on: how far its records reach, and which of them move its sites most."""

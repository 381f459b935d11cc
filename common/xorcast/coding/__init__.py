"""What a slot's payload holds, and how it is encoded and decoded."""

"""The webhooks, which every replica serves: an early answer on each change."""

"""What whoever is on call needs: the state of a home, as text, a page and notifications."""

"""What any update needs: the block, its conditional density, and the rule that accepts or rejects a move."""

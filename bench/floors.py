from collections import defaultdict

FLOORS = defaultdict(lambda: defaultdict(float))
SECTIONS = {}
HEADLINES = []

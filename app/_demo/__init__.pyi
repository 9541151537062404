from ._campaign import Campaign as Campaign
from ._campaign import simulate_campaign as simulate_campaign
from ._run import Demo as Demo
from ._run import run_demo as run_demo

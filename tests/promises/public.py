"""The public Python API, as docs/api.md lists it. Names are added, and never taken away."""

PUBLIC = {
    "xorcast_client": [
        "Client",
        "FileInfo",
        "XorcastError",
        "NotFoundError",
        "FolderError",
        "ChangedError",
        "UnavailableError",
        "UserError",
    ],
    "xorcast.theory": ["decentralized_rate", "centralized_rate", "online_bounds", "miss_bound"],
    "xorcast_fanout.options": ["FanOutOptions"],
    "xorcast_lab.settings": ["Settings"],
    "xorcast_lab.tuning": ["prepare"],
    "xorcast_lab.runner": ["run_in"],
    "xorcast_lab.testbed": ["Link", "open_testbed"],
    "xorcast_lab.processes": ["Children"],
    "xorcast_lab.service.deployment": ["deploy"],
    "xorcast_lab.service.load": ["read_all", "faults"],
}

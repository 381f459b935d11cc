"""Every bound that both ends of the protocol rely on. docs/service.md lists them for users."""

MAX_SEATS = 256  # clients that are coded together
MAX_CLIENTS = 1024  # clients that are connected at once
MAX_CHUNK_SIZE = 4 << 20
MAX_PACKETS = 1 << 16  # in one layer of a chunk
MAX_CELLS = 1 << 22  # seats × packets of one array
MAX_LISTED = 250_000  # chunks in one cache list
MAX_LAYOUTS = 64  # in the caches at once
MAX_FRAME_SIZE = (1 << 30) + (1 << 24)  # a full chunk for every seat, and a header
MAX_MESSAGE_SIZE = 1 << 20  # one WebSocket message
MAX_LIST = 16_384  # items in one field of a message
MAX_REQUESTS = 512  # unanswered requests of one client
MAX_HITS = 2048  # chunks in one report of what a gateway has served by itself
MAX_AHEAD = 32  # of those, the ones that no reader waits for yet
MAX_RELAYS = 192  # responses that one client is being sent alone
MAX_POSTS = 16  # unanswered POSTs of one client
MAX_POST_SIZE = 512 << 10  # bytes of one's body, which goes in one message
MAX_DUE = 600_000  # milliseconds ahead
MAX_LIFETIME = 86_400  # seconds, of a live segment; a longer one is as good as endless
MAX_DEMANDS_OF_SEAT = 16  # in one slot
MAX_WANTED = 64 << 20  # bytes that one request may count as requested
MAX_NAME_SIZE = 4096  # bytes of a file's path
MAX_ORDERS = 10_000  # in the log of purges and unpins
MAX_PATHS = 50_000  # in one command of the operator, with what its manifests name
MAX_ADMIN_BODY = 16 << 20  # bytes of such a command

LARGE_CHUNK_SIZE = 1 << 20  # the default wherever nothing speaks for a smaller one

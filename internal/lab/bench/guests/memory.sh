# A large-memory service: Redis with 400,000 profiles, of which twenty a second change.
packages="redis-server python3-redis"

install() {
	cat >/service.py <<'END'
import json, random, sys, time
import redis

COUNT = 400_000
words = open("/usr/share/dict/words").read().split()
store = redis.Redis(unix_socket_path="/run/redis.sock")

def word():
    return words[int(len(words) ** random.random()) * 7919 % len(words)]

def profile(number):
    return json.dumps({
        "id": number, "name": f"{word()} {word()}", "seen": 1_700_000_000 + random.randrange(10**7),
        "settings": {"language": random.choice(["en", "de", "fr"]), "theme": "light", "notifications": True},
        "basket": [{"item": word(), "quantity": random.randint(1, 3), "currency": "EUR"} for _ in range(6)],
    })

if sys.argv[1] == "fill":
    random.seed(1)
    for first in range(0, COUNT, 1000):
        store.mset({f"profile:{n}": profile(n) for n in range(first, first + 1000)})
    store.shutdown(save=True)
while sys.argv[1] == "churn":
    number = random.randrange(COUNT)
    assert json.loads(store.get(f"profile:{number}"))["id"] == number
    store.set(f"profile:{number}", profile(number))
    open("/run/alive", "w").close()
    time.sleep(0.05)
END
	serve
	python3 /service.py fill
}

serve() {
	redis-server --port 0 --unixsocket /run/redis.sock --dir /var/lib/redis --save '' --rdbcompression no --daemonize yes
	until redis-cli -s /run/redis.sock ping 2>&1 | grep -q PONG; do sleep 1; done
}

start() {
	serve
	python3 /service.py churn &
}

check() { rm -f /run/alive && until [ -e /run/alive ]; do sleep 0.2; done; }

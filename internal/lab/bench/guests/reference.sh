# The guest behind the built-in profile, which no benchmark is judged on: a web server,
# a JavaScript service and a Git repository.
packages="nginx-light nodejs git"

install() {
	cat >/service.js <<'END'
const fs = require("fs");
const words = fs.readFileSync("/usr/share/dict/words", "utf8").split("\n");
const byStart = new Map();
for (const word of words) {
  const start = word.slice(0, 3);
  if (!byStart.has(start)) byStart.set(start, []);
  byStart.get(start).push({ word, length: word.length });
}
setInterval(() => fs.writeFileSync("/run/alive", String(byStart.size)), 500);
END
}

start() {
	nginx
	(cd /etc && git init -q && git add .)
	node /service.js &
}

check() { rm -f /run/alive && until [ -e /run/alive ]; do sleep 0.2; done; }

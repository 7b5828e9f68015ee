#!/bin/bash
# sqlite.sh IMAGE makes an ext4 image with SQLite and a shell, which the lab's guest mounts as its Debian.
set -euo pipefail
root=$(mktemp -d)
trap 'rm -r "$root"' EXIT
for program in /usr/bin/sqlite3 /bin/sh /bin/ip; do
	install -D -t "$root/usr/bin" "$program"
	ldd "$program" | grep -o '/[^ ]*' | xargs cp --parents -t "$root"
done
ln -s usr/bin "$root/bin"
sqlite3 "$root/ledger.db" >/dev/null <<'END'
PRAGMA journal_mode = WAL;
CREATE TABLE entries (number INTEGER PRIMARY KEY, amount INTEGER, padding BLOB);
CREATE TABLE balance (total INTEGER);
INSERT INTO balance VALUES (0);
END
install -D /dev/stdin "$root/etc/rc.local" <<'END'
#!/bin/sh
until [ -e /dev/vport*p1 ]; do :; done
exec 3<>"$(echo /dev/vport*p1)"
# A write to the channel waits for a client, and SQLite ends when that has gone.
while echo; do sqlite3 -batch -init /dev/null -cmd 'PRAGMA synchronous = FULL' /ledger.db; done <&3 >&3 2>&1 &
END
rm -f "$1.new"
mkfs.ext4 -q -b 4096 -E lazy_itable_init=0,lazy_journal_init=0 -d "$root" "$1.new" 128M
mv "$1.new" "$1"

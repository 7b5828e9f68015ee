# A database that writes steadily: PostgreSQL under pgbench, five transactions a second.
packages="postgresql"

as_postgres() { (cd / && runuser -u postgres -- "$@"); }

serve() {
	mkdir -p /run/postgresql && chown postgres /run/postgresql
	sed -i "s/^#listen_addresses.*/listen_addresses = ''/; s/^port = .*/port = 5432/" /etc/postgresql/15/main/postgresql.conf
	pg_ctlcluster 15 main start
}

install() {
	serve
	as_postgres pgbench -q -i -s 10
	pg_ctlcluster 15 main stop
}

start() {
	serve
	as_postgres pgbench -n -R 5 -T 100000 &
}

# Each transaction adds one amount to a branch and to the history.
check() {
	until as_postgres psql -Atc 'select (select sum(bbalance) from pgbench_branches) = (select sum(delta) from pgbench_history)' | grep -q t; do sleep 1; done
}

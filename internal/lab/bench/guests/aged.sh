# A database server that has been looked after for a week: nightly dumps, of which it keeps two, and one round of
# updates with a new kernel. It has never been trimmed. Its last night passes in the guest, and so ages its memory too.
packages="postgresql qemu-guest-agent initramfs-tools"
keeps_deleted=yes

# The archive has only the newest version of most packages, so installing that again stands for an update. What such an
# update deletes is also in the new files, and costs a move less than a real one's would.
updated="postgresql-15 postgresql-client-15 perl perl-base perl-modules-5.36 libperl5.36 libpython3.11-stdlib systemd"
updated_last_night="openssl libssl3 openssh-client libpq5"

as_postgres() { (cd / && runuser -u postgres -- "$@"); }

serve() {
	mkdir -p /run/postgresql && chown postgres /run/postgresql
	sed -i "s/^#listen_addresses.*/listen_addresses = ''/; s/^port = .*/port = 5432/" /etc/postgresql/15/main/postgresql.conf
	pg_ctlcluster 15 main start
}

# Each step is synced, since hours would lie between them.
back_up() {
	as_postgres pg_dump -Fc -Z1 >"/var/backups/night-$1.dump"
	rm -f "/var/backups/night-$(($1 - 2)).dump"
	sync -f /
}

download() {
	apt-get -qq --no-install-recommends --reinstall --download-only install "$@"
	sync -f /
}

update() {
	download "$@"
	apt-get -qq --no-install-recommends --reinstall install "$@" >/dev/null
	apt-get clean
	sync -f /
}

install() {
	kernels=$(apt-cache pkgnames linux-image-6 | grep -- '[0-9]-cloud-amd64$' | sort -V | tail -n 2)
	old_kernel=$(echo "$kernels" | head -n 1)
	new_kernel=$(echo "$kernels" | tail -n 1)
	update "$old_kernel"
	serve
	as_postgres pgbench -q -i -s 10
	for night in 1 2 3 4 5 6; do
		as_postgres pgbench -n -t 5000 >/dev/null
		back_up $night
	done
	pg_ctlcluster 15 main stop
	update $updated "$new_kernel"
	apt-get -qq purge "$old_kernel" >/dev/null
	download $updated_last_night
}

start() {
	qemu-ga -d -p /dev/vport*p1 -t /run -f /run/agent.pid
	# A backup of its files fills the page cache, as a week of work would have.
	tar -cC / -b 2048 etc usr var boot | cat >/dev/null
	dpkg -i /var/cache/apt/archives/*.deb
	apt-get clean
	serve
	back_up 7
	as_postgres pgbench -n -R 5 -T 100000 &
}

# Each transaction adds one amount to a branch and to the history.
check() {
	as_postgres psql -Atc 'select (select sum(bbalance) from pgbench_branches) = (select sum(delta) from pgbench_history)' | grep -q t &&
		as_postgres pg_restore -l </var/backups/night-7.dump >/dev/null
}

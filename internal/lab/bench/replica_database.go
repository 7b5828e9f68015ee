package main

import (
	"fmt"
	"os"
	"slices"

	"handoff/internal/lab"
)

const (
	backupSet = lab.Images + "/backup"
	// rsyncBasis is the guest's image as it was at the first point.
	rsyncBasis = lab.Images + "/basis.qcow2"
)

// measureDatabase pauses the guest at both instants, so that all three programs have the same changes to send. The
// rivals' bytes leave out what TCP and encryption would add, and Handoff's do not.
func (r replicaRun) measureDatabase(b *bench) {
	b.machine("cp", "--sparse=always", lab.Cache("guests/base.img"), b.A.Path(debianBase))
	b.machine("cp", lab.Cache("guests/database.qcow2"), b.A.Path(debianDisk))
	b.sh(b.A, `qemu-img rebase -u -b "$2" -F raw "$1"`, debianDisk, debianBase)
	g := b.newGuest(debianSpec())
	b.sh(b.A, `virsh define "$1"; virsh start guest`, g.XML)
	b.ask(g, b.A, startWorkload)
	b.wait(warmUp)

	b.sh(b.A, `virsh suspend guest; cp "$1" "$2"`, debianDisk, rsyncBasis)
	b.addReplica()
	b.syncReplica()
	b.virtnbdbackup("--level=full")

	b.sh(b.A, `virsh resume guest`)
	b.wait(r.work)
	b.ask(g, b.A, "pgrep pgbench >/dev/null")
	b.sh(b.A, `virsh suspend guest`)

	b.must(b.Link.Reshape(wan))
	ours, _ := b.syncReplica()
	b.checkReplica(debianDisk)
	// rsync comes before the increment, whose checkpoint adds to the image.
	copied := b.leastOfRsync()
	b.virtnbdbackup("--level=inc", "--compress=16") // That is lz4's highest level.
	increment := b.number(`stat -c %s "$1"/vda.inc.*.data`, backupSet)

	work := fmt.Sprintf("a round of the database after %s", r.work)
	verdict{
		work:   work,
		figure: fmt.Sprintf("%s, a share of %.2f", megabytes(ours), float64(ours)/float64(increment)),
		beside: "virtnbdbackup: " + megabytes(increment),
		target: "at most half",
		isMet:  2*ours <= increment,
	}.print()
	verdict{
		work:   work,
		figure: fmt.Sprintf("%s, a share of %.2f", megabytes(ours), float64(ours)/float64(copied)),
		beside: "`rsync -z` at its best: " + megabytes(copied),
		target: "fewer bytes",
		isMet:  ours < copied,
	}.print()
}

// By default virtnbdbackup works in /var/tmp, which the hosts share with the machine.
func (b *bench) virtnbdbackup(flags ...string) {
	const script = `virtnbdbackup --noprogress --domain guest --scratchdir /var/lib/libvirt/qemu \
		--socketfile /var/lib/libvirt/qemu/virtnbdbackup.sock --output "$@"`
	b.sh(b.A, script, append([]string{backupSet}, flags...)...)
}

// leastOfRsync tries its defaults, and then zstd at a high level with each likely size of block.
func (b *bench) leastOfRsync() int64 {
	const script = `cp "$2" "$2.updated"
		rsync -z $3 --no-whole-file --ignore-times --stats --no-human-readable "$1" "$2.updated" >/run/rsync-stats
		cmp "$1" "$2.updated" >&2
		awk '/^Total bytes (sent|received)/ {bytes += $4} END {print bytes}' /run/rsync-stats`
	choices := []string{""}
	for _, blockSize := range []int{2 << 10, 4 << 10, 8 << 10, 16 << 10, 32 << 10} {
		choices = append(choices, fmt.Sprint("--compress-choice=zstd --compress-level=19 --block-size=", blockSize))
	}
	var totals []int64
	for _, flags := range choices {
		total := b.number(script, debianDisk, rsyncBasis, flags)
		fmt.Fprintf(os.Stderr, "rsync -z %s: %s\n", flags, megabytes(total))
		totals = append(totals, total)
	}
	return slices.Min(totals)
}

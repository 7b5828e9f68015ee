package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"handoff/internal/lab"
)

// A contender is a way to move a guest from A to B.
type contender struct {
	name     string
	isOurs   bool
	settings string // for handoff.toml
	move     moveFunc
	// commit is that of the release which both hosts run, if that is not the present build.
	commit string
	// capFactor times Handoff's time is when it is stopped: just over what would miss our target against it.
	capFactor float64
}

type moveFunc func(b *bench, s snapshot, limit time.Duration, progress func(result)) result

func (c contender) atCommit(commit string) contender {
	c.commit = commit
	return c
}

func (c contender) cappedAt(factor float64) contender {
	c.capFactor = factor
	return c
}

// oursBy is Handoff with its default settings.
func oursBy(name string, move moveFunc) contender {
	return contender{name: name, isOurs: true, move: move}
}

var copyIncremental = []string{"--live", "--p2p", "--copy-storage-inc"}

func ours(name, settings string, flags []string) contender {
	move := func(b *bench, s snapshot, limit time.Duration, progress func(result)) result {
		return b.measure(s.Guest, b.A, viaHandoff(s.Guest, b.B, flags...), limit, progress)
	}
	return contender{name: name, isOurs: true, settings: settings, move: move}
}

// theirs is stock libvirt, with the base and an empty overlay already at the destination.
func theirs(name string, downtimeMillis int, flags ...string) contender {
	return contender{name: name, move: func(b *bench, s snapshot, limit time.Duration, progress func(result)) result {
		size := b.sh(b.A, `virsh migrate-setmaxdowntime guest "$1" >/dev/null; virsh domblkinfo guest vda | awk '/Capacity/ {print $2}'`, fmt.Sprint(downtimeMillis))
		b.sh(b.B, `qemu-img create -q -f qcow2 -b "$2" -F raw "$1" "$3"`, debianDisk, debianBase, size)
		if slices.Contains(flags, "--tls") {
			b.installCertificates()
		}
		return b.measure(s.Guest, b.A, viaStock(s.Guest, b.B, slices.Concat(copyIncremental, flags)...), limit, progress)
	}}
}

var (
	handoff                   = ours("Handoff", "", copyIncremental)
	paper                     = ours("Handoff, as in the paper", `mode = "paper"`, copyIncremental)
	withoutLevelling          = ours("Handoff without levelling", "levelling = false", copyIncremental)
	wholeDisk                 = ours("Handoff, --copy-storage-all", "", copyAll)
	wholeDiskWithoutLevelling = ours("Handoff, --copy-storage-all, without levelling", "levelling = false", copyAll)
	withoutBaseMemory         = oursBy("Handoff without base memory", func(b *bench, s snapshot, limit time.Duration, progress func(result)) result {
		b.sh(b.B, `mv /var/lib/handoff/bases/debian /var/lib/handoff/bases/.debian`)
		defer b.sh(b.B, `mv /var/lib/handoff/bases/.debian /var/lib/handoff/bases/debian`)
		return handoff.move(b, s, limit, progress)
	})
	// The last release shows whether a row has got worse.
	lastRelease = ours("Handoff 0.2.0", "", copyIncremental).atCommit(lab.Commit020)

	stock          = theirs("stock", 300).cappedAt(12.1)
	stockTLS       = theirs("stock with TLS", 300, "--tls")
	stockMultifd   = theirs("stock, multifd zstd", 2000, "--parallel", "--compressed", "--comp-methods=zstd", "--comp-zstd-level=9", "--auto-converge").cappedAt(3.1)
	stockXBZRLE    = theirs("stock, xbzrle", 2000, "--compressed", "--comp-methods=xbzrle", "--comp-xbzrle-cache=268435456", "--auto-converge").cappedAt(3.1)
	stockPostCopy  = theirs("stock, post-copy", 300, "--postcopy", "--postcopy-after-precopy").cappedAt(3.1)
	suspendAndCopy = contender{name: "suspend, zstd, copy, resume", move: (*bench).suspendAndCopy}
)

// daemonFor returns the binary that both hosts run in a contender's trial.
func (b *bench) daemonFor(c contender) string {
	if c.commit == "" {
		return "handoff"
	}
	installed := "/run/handoff-" + c.commit
	for _, h := range b.Hosts() {
		if _, err := os.Stat(h.Path(installed)); err != nil {
			b.must(lab.BuildCommit(c.commit, h.Path(installed)))
		}
	}
	return installed
}

func (b *bench) installCertificates() {
	b.machine("sh", "-ec", `cd "$0"; [ -d pki ] && exit; mkdir pki; cd pki
		openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=lab -keyout ca-key.pem -out ca-cert.pem -addext keyUsage=keyCertSign
		for side in server client; do
			openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=$side -CA ca-cert.pem -CAkey ca-key.pem -keyout $side-key.pem -out $side-cert.pem \
				-addext basicConstraints=CA:false -addext subjectAltName=IP:$1
		done; chmod a+r *`, b.Dir, b.B.Address)
	for _, h := range b.Hosts() {
		b.sh(h, `mkdir -p /etc/pki/qemu; cp "$1"/pki/* /etc/pki/qemu`, b.Dir)
	}
}

// suspendAndCopy stands in for a container's checkpoint. It compresses while it sends.
func (b *bench) suspendAndCopy(s snapshot, limit time.Duration, progress func(result)) result {
	const save = lab.Images + "/guest.save"
	defer b.sh(b.A, `rm -f "$1"`, save)
	defer b.sh(b.B, `rm -f "$1"`, save)
	return b.observe(s.Guest, b.A, limit, progress, func() {}, func() error {
		if _, err := b.A.Virsh("save", "guest", save); err != nil {
			return err
		}
		sender := exec.Command("sh", "-c", `tar -C "$0" -cf - guest.qcow2 guest.save | zstd -q -9 -T0 --long=27`, b.A.Path(lab.Images))
		receiver := exec.Command("sh", "-c", `zstd -q -d --long=27 | tar -C "$0" -xf -`, b.B.Path(lab.Images))
		if err := b.pipe(sender, receiver); err != nil {
			return err
		}
		_, err := b.B.Virsh("restore", save)
		return err
	})
}

// pipe joins two commands by a TCP connection from A to B.
func (b *bench) pipe(sender, receiver *exec.Cmd) error {
	var listener net.Listener
	var out net.Conn
	if err := b.B.InNetwork(func() (err error) {
		listener, err = net.Listen("tcp4", b.B.Address+":0")
		return err
	}); err != nil {
		return err
	}
	defer listener.Close()
	if err := b.A.InNetwork(func() (err error) {
		out, err = net.Dial("tcp4", listener.Addr().String())
		return err
	}); err != nil {
		return err
	}
	in, err := listener.Accept()
	if err != nil {
		return errors.Join(err, out.Close())
	}
	sender.Stdout, receiver.Stdin = out, in
	var both errgroup.Group
	both.Go(func() error { return errors.Join(sender.Run(), out.Close()) })
	both.Go(func() error { return errors.Join(receiver.Run(), in.Close()) })
	return both.Wait()
}

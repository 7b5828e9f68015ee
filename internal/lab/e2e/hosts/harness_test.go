//go:build hosts

// Package hosts tests the deb on whole machines. `make test-hosts` runs it.
package hosts

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/lab"
	"handoff/internal/lab/machine"
)

const (
	mib         = 1 << 20
	settleLimit = 10 * time.Minute
	pollEvery   = 2 * time.Second

	imagePath = lab.Images + "/g.img"
	// Each disk starts with this much that cannot be compressed, so the link shows whether it was copied.
	dataMiB = 4

	// These are the two paths, as the manual has them.
	native    = `virsh migrate --live --copy-storage-all "$1" "$(handoff uri "$2")"`
	tunnelled = `virsh migrate --live --p2p --tunnelled --unsafe "$1" "$(handoff uri "$2")"`
)

// A site is a pair of machines, with helpers that fail the test.
type site struct {
	*machine.Pair
	t *testing.T
}

// boot returns two machines with Handoff installed and paired.
func boot(t *testing.T, security machine.Security) *site {
	t.Helper()
	began := time.Now()
	pair, err := machine.Start(security)
	if err != nil {
		t.Fatal(err)
	}
	s := &site{pair, t}
	t.Cleanup(func() { s.must(pair.Close()) })
	t.Logf("both machines booted in %.0f s", time.Since(began).Seconds())
	s.install()
	return s
}

// test runs one case, and clears up after it. Booting takes minutes, so the cases share a pair.
func (s *site) test(name string, run func(*site)) {
	s.t.Run(name, func(t *testing.T) {
		inner := &site{s.Pair, t}
		t.Cleanup(inner.clearUp)
		run(inner)
	})
}

// step runs one part of a case, and ends the case if that part fails.
func (s *site) step(name string, run func(*site)) {
	if !s.t.Run(name, func(t *testing.T) { run(&site{s.Pair, t}) }) {
		s.t.FailNow()
	}
}

func (s *site) clearUp() {
	if s.t.Failed() || os.Getenv("HANDOFF_LOGS") != "" {
		s.showLogs()
	}
	s.must(s.Link.Reshape(lab.Shape{}))
	s.onBoth(`
		for domain in $(virsh -q list --name); do virsh destroy "$domain"; done
		for domain in $(virsh -q list --all --name); do virsh undefine "$domain"; done
		rm -f "$1"`, imagePath)
}

func (s *site) showLogs() {
	for _, m := range s.Machines() {
		text, err := m.Run(`journalctl --no-pager -n 20 -u handoff -u libvirtd; grep -i denied /var/log/audit/audit.log | tail -n 10`)
		if err != nil {
			text = fmt.Sprintf("%v\n%s", err, m.Console())
		}
		s.t.Logf("--- %s\n%s", m.Name, text)
	}
}

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) sh(m *machine.Machine, script string, args ...string) string {
	s.t.Helper()
	out, err := m.Run(script, args...)
	if err != nil {
		s.t.Fatalf("%v\n%s", err, out)
	}
	return out
}

func (s *site) onBoth(script string, args ...string) {
	s.t.Helper()
	s.must(s.Each(func(m *machine.Machine) error {
		_, err := m.Run(script, args...)
		return err
	}))
}

// expect checks what a script prints.
func (s *site) expect(m *machine.Machine, want, script string, args ...string) {
	s.t.Helper()
	if got := s.sh(m, script, args...); got != want {
		s.t.Fatalf("on %s, %s %q prints %q, want %q", m.Name, script, args, got, want)
	}
}

// eventually repeats a script until it succeeds. It pauses, as each try takes the machine's time.
func (s *site) eventually(m *machine.Machine, script string, args ...string) {
	s.t.Helper()
	s.must(lab.Await(settleLimit, func() error {
		_, err := m.Run(script, args...)
		if err != nil {
			time.Sleep(pollEvery)
		}
		return err
	}))
}

// complaint returns what a script that had to fail said.
func (s *site) complaint(err error) string {
	s.t.Helper()
	var failure *machine.Failure
	if !errors.As(err, &failure) {
		s.t.Fatalf("want a command that fails, got %v", err)
	}
	return failure.Stderr
}

// configure replaces the settings of both daemons.
func (s *site) configure(settings string) {
	s.t.Helper()
	s.onBoth(`echo "$1" >/etc/handoff/handoff.toml; systemctl restart handoff`, settings)
}

func (s *site) status(m *machine.Machine) (status control.Status) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.sh(m, "handoff status --json")), &status))
	return status
}

// settled waits until neither machine has a handoff, or any scratch file of one.
func (s *site) settled() {
	s.t.Helper()
	for _, m := range s.Machines() {
		s.eventually(m, `! find /var/lib/libvirt/images /var/lib/handoff -name '.handoff-*' -o -path '*/journal/*' | grep . >&2`)
	}
}

// fill puts data at the start of a file or device.
func (s *site) fill(m *machine.Machine, path string, sizeMiB int) {
	s.t.Helper()
	s.sh(m, `dd if=/dev/urandom of="$1" bs=1M count="$2" iflag=fullblock conv=notrunc,fsync`, path, fmt.Sprint(sizeMiB))
}

func (s *site) makeImage(m *machine.Machine, path string) {
	s.t.Helper()
	s.sh(m, `truncate -s 32M "$1"`, path)
	s.fill(m, path, dataMiB)
}

// digest reads past the page cache, which knows nothing of the other machine's writes.
func (s *site) digest(m *machine.Machine, path string) string {
	s.t.Helper()
	return s.sh(m, `dd if="$1" of=/run/content bs=1M iflag=direct; cksum </run/content; rm /run/content`, path)
}

func (s *site) expectDigest(m *machine.Machine, path, want string) {
	s.t.Helper()
	if got := s.digest(m, path); got != want {
		s.t.Fatalf("%s on %s has the digest %s, want %s", path, m.Name, got, want)
	}
}

// checking is the self-checking guest, at a pace that KVM on an emulated processor can keep.
func checking(disks ...lab.Disk) lab.Spec {
	workload := &lab.Workload{MemoryMiB: 4, DiskMiB: 2, FixedMiB: dataMiB, HotKiB: 512, MemoryRate: 50, DiskRate: 5}
	return lab.Spec{Name: "g", MemoryMiB: 128, Disks: disks, Workload: workload}
}

// bare is a guest with no operating system.
func bare(disks ...lab.Disk) lab.Spec { return lab.Spec{Name: "g", MemoryMiB: 16, Disks: disks} }

func device(path string) lab.Disk { return lab.Disk{Path: path, Block: true, Cache: "none"} }

func (s *site) define(m *machine.Machine, spec lab.Spec) *machine.Guest {
	s.t.Helper()
	g, err := s.NewGuest(spec)
	s.must(err)
	s.t.Cleanup(g.Close)
	s.sh(m, `virsh define "$1"`, g.XML)
	return g
}

// start starts a guest on A, and waits until one that can has checked itself.
func (s *site) start(spec lab.Spec) *machine.Guest {
	s.t.Helper()
	g := s.define(s.A, spec)
	s.sh(s.A, `virsh start "$1"`, g.Name)
	if spec.Workload != nil {
		s.must(g.Verify(s.A))
	}
	return g
}

// startTracked starts the self-checking guest on A, with a new image that is tracked.
func (s *site) startTracked() *machine.Guest {
	s.t.Helper()
	s.makeImage(s.A, imagePath)
	g := s.define(s.A, checking(lab.Disk{Path: imagePath}))
	s.sh(s.A, `handoff track g; virsh start g`)
	s.must(g.Verify(s.A))
	s.expectTracked(s.A)
	return g
}

func (s *site) expectTracked(m *machine.Machine) {
	s.t.Helper()
	s.expect(m, "fuse.handoff", `findmnt -n -o FSTYPE "$1"`, imagePath)
	disks := s.status(m).Disks
	if len(disks) != 1 || disks[0].Problem != "" {
		s.t.Fatalf("%s has the tracked disks %+v", m.Name, disks)
	}
}

func (s *site) tryMigrate(from *machine.Machine, command string) error {
	_, err := from.Run(command, "g", s.Other(from).Name)
	return err
}

func (s *site) linkBytes() int64 {
	s.t.Helper()
	bytes, err := s.Link.Bytes()
	s.must(err)
	return bytes
}

// migrate moves the guest, and returns the bytes that crossed the link.
func (s *site) migrate(from *machine.Machine, command string) int64 {
	s.t.Helper()
	before := s.linkBytes()
	s.must(s.tryMigrate(from, command))
	after := s.linkBytes()
	s.expect(s.Other(from), "running", "virsh domstate g")
	s.expect(from, "", "virsh -q list --name")
	s.settled()
	return after - before
}

// move migrates the self-checking guest, and has it check itself.
func (s *site) move(g *machine.Guest, from *machine.Machine, command string) {
	s.t.Helper()
	g.Changes()
	s.migrate(from, command)
	s.must(g.Verify(s.Other(from)))
	if changes := g.Changes(); changes != 1 {
		s.t.Fatalf("the guest was seen to change machine %d times", changes)
	}
}

// moveCopied moves a bare guest from A, and checks that B then has the same disk.
func (s *site) moveCopied(path string) {
	s.t.Helper()
	s.migrate(s.A, native)
	s.expectDigest(s.B, path, s.digest(s.A, path))
}

// moveShared moves a bare guest from A, and checks that its disk was neither sent nor changed.
func (s *site) moveShared(path string) {
	s.t.Helper()
	content := s.digest(s.A, path)
	if sent := s.migrate(s.A, native); sent > dataMiB*mib/2 {
		s.t.Errorf("%d bytes crossed the link, so the shared disk was copied", sent)
	}
	s.expectDigest(s.B, path, content)
}

// refusal checks that the guest cannot leave A, and returns the reason.
func (s *site) refusal() string {
	s.t.Helper()
	said := s.complaint(s.tryMigrate(s.A, native))
	s.settled()
	s.expect(s.A, "running", "virsh domstate g")
	s.expect(s.B, "", "virsh -q list --name")
	return said
}

func (s *site) expectWords(text string, words ...string) {
	s.t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			s.t.Errorf("want %q in: %s", word, text)
		}
	}
}

// confinement returns the security label of the guest's QEMU.
func (s *site) confinement(m *machine.Machine) string {
	s.t.Helper()
	return s.sh(m, `tr -d '\0' <"/proc/$(cat /run/libvirt/qemu/g.pid)/attr/current"`)
}

package e2e

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/lab"
)

const (
	mib         = 1 << 20
	settleLimit = 60 * time.Second
	diskPath    = lab.Images + "/g.img"
)

var (
	binaries string
	full     = os.Getenv("HANDOFF_FULL") != ""
	// usualRoot names the root in the lab's cache that hosts run from, unless a test needs another.
	usualRoot = os.Getenv("HANDOFF_ROOT")

	tunnelled = []string{"--live", "--p2p", "--tunnelled", "--unsafe"}
	copyAll   = []string{"--live", "--copy-storage-all"}
	copyInc   = []string{"--live", "--p2p", "--copy-storage-inc"}

	wan = lab.Shape{Rate: 10 * lab.Mbit, RTT: 50 * time.Millisecond}
)

func TestMain(m *testing.M) {
	if os.Geteuid() != 0 {
		fmt.Println("The lab's tests are skipped, since they need root. `make test` runs them.")
		return
	}
	var err error
	if binaries, err = os.MkdirTemp("", "handoff-e2e-"); err == nil {
		defer os.RemoveAll(binaries)
		err = provideBinary(filepath.Join(binaries, "handoff"))
	}
	if err != nil {
		log.Panic(err)
	}
	m.Run()
}

func provideBinary(path string) error {
	if given := os.Getenv("HANDOFF_BINARY"); given != "" {
		return lab.Copy(given, path)
	}
	return lab.Build(path, "-tags=faultpoints")
}

func inFullSuiteOnly(t *testing.T) {
	t.Helper()
	if !full {
		t.Skip("it is long; `make test-full` runs it")
	}
}

// sizeFor returns how much of a thing the running suite does.
func sizeFor(usualSuite, fullSuite int) int {
	if full {
		return fullSuite
	}
	return usualSuite
}

// A site is a paired lab, with helpers that fail the test.
type site struct {
	*lab.Lab
	t *testing.T
}

func newSite(t *testing.T, options lab.Options) *site {
	t.Helper()
	t.Parallel() // sites share nothing, and spend much of their time waiting
	options.Binary = cmp.Or(options.Binary, filepath.Join(binaries, "handoff"))
	s := startSite(t, options)
	s.must(s.Pair())
	return s
}

func startSite(t *testing.T, options lab.Options) *site {
	t.Helper()
	if usualRoot != "" && options.RootA == "" && options.RootB == "" {
		options.RootA, options.RootB = lab.Cache(usualRoot), lab.Cache(usualRoot)
	}
	l, err := lab.Start(options)
	if err != nil {
		t.Fatal(err)
	}
	s := &site{l, t}
	t.Cleanup(func() {
		for _, h := range l.Hosts() {
			if text, _ := os.ReadFile(h.Path("/var/log/handoff.log")); strings.Contains(string(text), "DATA RACE") || strings.Contains(string(text), "panic") {
				t.Errorf("the daemon on %s raced or panicked:\n%s", h.Name, text)
			}
			s.checkMemoryBound(h)
		}
		if t.Failed() || os.Getenv("HANDOFF_LOGS") != "" {
			t.Log(l.A.Logs(), l.B.Logs())
		}
		s.must(l.Close())
	})
	return s
}

// in returns the site for use in a subtest.
func (s *site) in(t *testing.T) *site { return &site{s.Lab, t} }

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) run(h *lab.Host, name string, args ...string) string {
	s.t.Helper()
	out, err := h.Run(name, args...)
	s.must(err)
	return out
}

func (s *site) sh(h *lab.Host, script string, args ...string) string {
	s.t.Helper()
	return s.run(h, "sh", append([]string{"-ec", script, "sh"}, args...)...)
}

func (s *site) virsh(h *lab.Host, args ...string) string {
	s.t.Helper()
	out, err := h.Virsh(args...)
	s.must(err)
	return out
}

func (s *site) eventually(try func() error) {
	s.t.Helper()
	s.must(lab.Await(settleLimit, try))
}

// mustFail checks that err is there, and says each of these things.
func (s *site) mustFail(err error, words ...string) {
	s.t.Helper()
	if err == nil {
		s.t.Fatalf("it succeeded, want a failure that says %q", words)
	}
	_, said, _ := strings.Cut(err.Error(), "exit status")
	for _, word := range words {
		if !strings.Contains(said, word) {
			s.t.Fatalf("want a failure that says %q, got: %v", word, err)
		}
	}
}

func (s *site) configure(settings string) {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.configureHost(h, settings)
	}
}

func (s *site) configureHost(h *lab.Host, settings string) {
	s.t.Helper()
	s.must(os.WriteFile(h.Path("/etc/handoff/handoff.toml"), []byte(settings), 0o600))
	s.must(control.Client(h.Path(control.Socket("/run/handoff"))).Reload())
}

func (s *site) status(h *lab.Host) (status control.Status) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "status", "--json")), &status))
	return status
}

func (s *site) state(h *lab.Host, domain string) string {
	s.t.Helper()
	state, err := h.State(domain)
	s.must(err)
	return state
}

func (s *site) newGuest(spec lab.Spec) *lab.Guest {
	s.t.Helper()
	g, err := s.NewGuest(spec)
	s.must(err)
	s.t.Cleanup(g.Close)
	return g
}

// smallWorkload is quick to check, and still never lets QEMU converge at 10 Mbit/s.
func smallWorkload() *lab.Workload {
	return &lab.Workload{MemoryMiB: 8, DiskMiB: 4, FixedMiB: 8, CachedMiB: 4, HotKiB: 2048, MemoryRate: 2000, DiskRate: 50}
}

func smallSpec(name string, disks ...lab.Disk) lab.Spec {
	return lab.Spec{Name: name, MemoryMiB: 128, Disks: disks, Workload: smallWorkload()}
}

// bareSpec is a guest with no operating system.
func bareSpec(name string, disks ...lab.Disk) lab.Spec {
	return lab.Spec{Name: name, MemoryMiB: 16, Disks: disks}
}

func (s *site) systemImage(h *lab.Host, path string) {
	s.t.Helper()
	s.must(h.WriteSystemImage(path, 64*mib, 8*mib))
}

// start defines and starts a guest, and waits until it has checked itself.
func (s *site) start(h *lab.Host, spec lab.Spec, track bool) *lab.Guest {
	s.t.Helper()
	g := s.newGuest(spec)
	s.virsh(h, "define", g.XML)
	if track {
		s.run(h, "handoff", "track", g.Name)
	}
	s.virsh(h, "start", g.Name)
	if spec.Workload != nil {
		s.must(g.Verify(h))
	}
	return g
}

func (s *site) tryMigrate(from *lab.Host, domain string, flags ...string) error {
	const withPID = `echo $$ >/run/virsh.lab-pid; exec virsh -q migrate "$@"`
	_, err := from.Run("sh", slices.Concat([]string{"-c", withPID, "sh"}, flags, []string{domain, s.Other(from).HandoffURI()})...)
	return err
}

// migrateInBackground returns a channel with virsh's result.
func (s *site) migrateInBackground(from *lab.Host, domain string, flags ...string) <-chan error {
	result := make(chan error, 1)
	go func() { result <- s.tryMigrate(from, domain, flags...) }()
	return result
}

// outcome returns the result of a migration in the background, which must not hang.
func (s *site) outcome(result <-chan error) error {
	s.t.Helper()
	select {
	case err := <-result:
		return err
	case <-time.After(3 * settleLimit):
		s.t.Fatalf("virsh hangs; the daemons are at\n%s\n%s", s.goroutines(s.A), s.goroutines(s.B))
		return nil
	}
}

// goroutines shows where a daemon is waiting.
func (s *site) goroutines(h *lab.Host) string {
	dial := func(context.Context, string, string) (net.Conn, error) {
		return net.Dial("unix", h.Path(control.Socket("/run/handoff")))
	}
	client := http.Client{Timeout: settleLimit, Transport: &http.Transport{DialContext: dial}}
	response, err := client.Get("http://handoff/debug/pprof/goroutine?debug=1")
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	stacks, _ := io.ReadAll(response.Body) // A part is better than nothing.
	return string(stacks)
}

// configureQEMU adds a line to qemu.conf on both hosts.
func (s *site) configureQEMU(line string) {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.must(h.Stop("libvirtd", syscall.SIGTERM))
		s.sh(h, `echo "$1" >>/etc/libvirt/qemu.conf`, line)
		s.must(h.StartLibvirt())
	}
}

// logged checks that a daemon has said each of these things.
func (s *site) logged(h *lab.Host, words ...string) {
	s.t.Helper()
	text := s.run(h, "cat", "/var/log/handoff.log")
	for _, word := range words {
		if !strings.Contains(text, word) {
			s.t.Errorf("the daemon on %s never said %q", h.Name, word)
		}
	}
}

// migrate returns the bytes that crossed the link.
func (s *site) migrate(from *lab.Host, domain string, flags ...string) int64 {
	s.t.Helper()
	return s.counting(func() { s.must(s.tryMigrate(from, domain, flags...)) })
}

func (s *site) counting(do func()) int64 {
	s.t.Helper()
	before, err := s.Link.Bytes()
	do()
	after, errAfter := s.Link.Bytes()
	s.must(errors.Join(err, errAfter))
	return after - before
}

// move migrates a self-checking guest, and checks all that should then hold.
func (s *site) move(g *lab.Guest, from *lab.Host, flags ...string) int64 {
	s.t.Helper()
	to, began := s.Other(from), time.Now()
	g.TakeMoves()
	bytes := s.migrate(from, g.Name, flags...)
	took := time.Since(began)
	if state := s.state(to, g.Name); state != "running" {
		s.t.Fatalf("virsh returned with the guest %s at the destination", state)
	}
	s.must(g.Verify(to))
	moves := g.TakeMoves()
	if len(moves) != 1 {
		s.t.Fatalf("the guest was seen to change host %d times", len(moves))
	}
	s.t.Logf("%s to %s: %.1f MB in %.1f s, down for %.2f s", from.Name, to.Name, float64(bytes)/1e6, took.Seconds(), moves[0].Downtime.Seconds())
	s.settled()
	return bytes
}

// settled waits until neither host has a handoff, or any scratch file of one.
func (s *site) settled() {
	s.t.Helper()
	s.eventually(func() error {
		for _, h := range s.Hosts() {
			if handoffs := s.status(h).Handoffs; len(handoffs) > 0 {
				return fmt.Errorf("%s still has %+v", h.Name, handoffs)
			}
			if left := s.sh(h, `find /var/lib/libvirt/images /var/lib/handoff -name '.handoff-*' -o -path '*/journal/*'`); left != "" {
				return fmt.Errorf("%s still has %s", h.Name, left)
			}
		}
		return nil
	})
}

// snapshot lists the images of a host, with their content's digests.
func (s *site) snapshot(h *lab.Host) string {
	s.t.Helper()
	return s.sh(h, `cd /var/lib/libvirt/images; find . | sort; find . -type f -print0 | sort -z | xargs -0 -r cksum; virsh -q list --all --name`)
}

// refused checks that a migration of g from A fails before bulk data flows, and changes nothing.
func (s *site) refused(flags []string, words ...string) {
	s.t.Helper()
	before := s.snapshot(s.B)
	bytes := s.counting(func() { s.mustFail(s.tryMigrate(s.A, "g", flags...), words...) })
	s.settled()
	if after := s.snapshot(s.B); after != before {
		s.t.Errorf("the destination went from\n%s\nto\n%s", before, after)
	}
	if state := s.state(s.A, "g"); state != "running" || bytes > 200_000 {
		s.t.Errorf("the guest is %s, after %d bytes", state, bytes)
	}
}

// remove takes a domain and its images off both hosts.
func (s *site) remove(domain string) {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.sh(h, `virsh -q destroy "$1" || true; virsh -q undefine --nvram --checkpoints-metadata "$1" || true`, domain)
	}
	for _, h := range s.Hosts() {
		s.sh(h, `find /var/lib/libvirt/images -xdev -mindepth 1 ! -name shared -delete`)
	}
}

// sameContent compares a disk on the two hosts as its guest sees it.
func (s *site) sameContent(path string) {
	s.t.Helper()
	if a, b := s.flatDigest(s.A, path), s.flatDigest(s.B, path); a != b {
		s.t.Errorf("%s is %s on a and %s on b", path, a, b)
	}
}

func (s *site) flatDigest(h *lab.Host, path string) string {
	s.t.Helper()
	return s.sh(h, `qemu-img convert -U -O raw "$1" /run/flat; cksum </run/flat; rm /run/flat`, path)
}

func (s *site) stat(h *lab.Host, path string) (stat syscall.Stat_t) {
	s.t.Helper()
	s.must(syscall.Stat(h.Path(path), &stat))
	return stat
}

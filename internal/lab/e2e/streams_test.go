package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"handoff/internal/control"
	"handoff/internal/fault"
	"handoff/internal/lab"
)

// issueForQEMU gives each host QEMU certificates for its own name and address.
func (s *site) issueForQEMU() {
	s.t.Helper()
	for _, h := range s.Hosts() {
		s.issue(h, "site", fmt.Sprintf("DNS:%s.lab,IP:%s", h.Name, h.Address))
		s.sh(h, `mkdir /etc/pki/qemu; cd /etc/pki; cp CA/cacert.pem qemu/ca-cert.pem
			for side in server client; do cp libvirt/${side}cert.pem qemu/$side-cert.pem; cp libvirt/private/${side}key.pem qemu/$side-key.pem; done
			chmod a+r qemu/*`)
	}
}

// flagsFor puts the destination's name in the place of THERE.
func flagsFor(to *lab.Host, flags string) []string {
	return strings.Fields(strings.ReplaceAll(flags, "THERE", to.Name))
}

// startWithBases starts the self-checking guest, with little that the other host lacks.
func (s *site) startWithBases(machine string) *lab.Guest {
	s.t.Helper()
	s.configure(`mode = "zstd-1"`)
	s.systemImage(s.A, diskPath)
	spec := smallSpec("g", lab.Disk{Path: diskPath})
	if machine != "" {
		spec.Edit = merge(s.t, `<os><type machine='`+machine+`'>hvm</type></os>`)
	}
	g := s.start(s.A, spec, false)
	s.virsh(s.A, "dump", "g", s.Dir+"/base.dump")
	for _, h := range s.Hosts() {
		s.systemImage(h, basePath)
		s.run(h, "handoff", "base", "add", "base", "--disk", basePath, "--memory", s.Dir+"/base.dump")
	}
	return g
}

func (s *site) lastRecord(h *lab.Host) (record control.Record) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "report", "--json")), &record))
	return record
}

func hasSwitched(record control.Record) bool {
	return slices.ContainsFunc(record.Warnings, func(w string) bool { return strings.Contains(w, "switched to post-copy") })
}

// askForPostCopy is a strike for fault.Reading. virsh itself asks only in the second pass,
// which a quiet guest may finish first.
func askForPostCopy(h *lab.Host) func() error {
	return func() error {
		_, err := h.Virsh("migrate-postcopy", "g")
		return err
	}
}

func TestFlagsThatChangeTheStream(t *testing.T) {
	t.Parallel()
	newest := lab.Cache("newest")
	for name, c := range map[string]struct {
		options lab.Options
		machine string
		// The first few cases run in CI.
		inCI  int
		cases []string
	}{
		"usual": {inCI: 2, cases: []string{
			"--parallel --parallel-connections 3 --tls --tls-destination THERE.lab",
			"--postcopy --p2p, and switch",
			"--tls",
			"--postcopy",
			"--postcopy --postcopy-after-precopy",
			"--parallel --p2p",
			"--parallel --compressed --comp-methods xbzrle",
			"--tls --p2p",
		}},
		"newest": {options: lab.Options{RootA: newest, RootB: newest}, machine: "pc-q35-11.1", inCI: 1, cases: []string{
			"--parallel --parallel-connections 4 --compressed --comp-methods zstd --comp-zstd-level 3 --p2p",
			"--parallel --compressed --comp-methods zlib --tls",
			"--parallel --postcopy, and switch",
			"--parallel --parallel-connections 1",
			"--postcopy --tls --p2p, and switch",
			"--parallel --postcopy --postcopy-after-precopy",
		}},
	} {
		t.Run(name, func(t *testing.T) {
			c.options.Shape = lab.Shape{Rate: 50 * lab.Mbit}
			s := newSite(t, c.options)
			s.issueForQEMU()
			g, from := s.startWithBases(c.machine), s.A
			if !full {
				c.cases = c.cases[:c.inCI]
			}
			for _, flags := range c.cases {
				if usualRoot != "" && strings.Contains(flags, "xbzrle") {
					continue // A newer libvirt itself refuses that with --parallel.
				}
				t.Log(flags)
				flags, switches := strings.CutSuffix(flags, ", and switch")
				maySwitch := strings.Contains(flags, "after-precopy")
				disarm := func() {}
				if switches {
					disarm = s.trap(fault.Reading, askForPostCopy(from))
				} else if maySwitch {
					s.virsh(from, "migrate-setmaxdowntime", "g", "1")
				}
				s.move(g, from, append(flagsFor(s.Other(from), flags), copyAll...)...)
				disarm()
				record := s.lastRecord(from)
				if record.Bytes.Base < 20*mib || !maySwitch && hasSwitched(record) != switches {
					t.Errorf("the handoff had %+v, and the warnings %q", record.Bytes, record.Warnings)
				}
				from = s.Other(from)
			}
		})
	}
}

func TestHostsThatInsistOnTLS(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.startOnSystemImage(false)
	s.issueForQEMU()
	s.configureQEMU("migrate_tls_force = 1")
	s.sh(s.A, `handoff check g b`)
	s.moveSeeingTheSame(s.A, append([]string{"--tls"}, copyAll...)...)
	s.run(s.B, "rm", "/etc/pki/qemu/server-key.pem")
	s.mustFail(s.tryMigrate(s.B, "g", append([]string{"--tls"}, copyAll...)...), "server-key.pem", "--tls-destination")
}

// After the switch the guest cannot resume at the source, so no limit and no caller may end the handoff.
func TestPostCopyOnlyGoesForward(t *testing.T) {
	r := newFiringRange(t)
	r.configure("mode = \"zstd-1\"\npaused_timeout = \"2s\"\nlink_timeout = \"10s\"")
	flags := append([]string{"--postcopy"}, copyAll...)

	r.must(r.migrateWith(flags, fault.Switched, r.cutLink, func() {
		time.Sleep(13 * time.Second)
		_, err := r.source().Run("handoff", "abort", "g")
		r.mustFail(err, "too late")
		r.Link.SetDown(false)
	}))
	r.findGuest()

	from, to := r.source(), r.destination()
	disarm := r.trapAll(strikes{fault.Reading: askForPostCopy(from), fault.Switched: func() error { return signalVirsh("KILL")(r) }})
	r.mustFail(r.tryMigrate(from, "g", flags...))
	r.must(r.guest.Verify(to))
	disarm()
	r.settled()
	r.at = to
	if exports := r.virsh(to, "qemu-monitor-command", "g", `{"execute":"query-block-exports"}`); !strings.Contains(exports, `"return":[]`) {
		t.Errorf("QEMU still serves the guest's disk: %s", exports)
	}

	if !full {
		return
	}

	// From 10.2 on, QEMU can take the guest back until the daemon has read and answered the devices' state. A trap or
	// a cut would hold that up. A long round trip does not, and still keeps the migration from ending.
	delayLink := func() error { return r.Link.Reshape(lab.Shape{Rate: firingLink.Rate, RTT: 2 * time.Second}) }
	killAfterSwitch := func(h *lab.Host, program string) {
		r.must(lab.Await(settleLimit, func() error {
			_, err := r.source().Run("grep", "-q", "phase='perform3_done'", "/run/libvirt/qemu/g.xml")
			return err
		}))
		r.must(h.Stop(program, syscall.SIGKILL))
		r.must(r.Link.Reshape(firingLink))
	}

	// A libvirtd that is killed any sooner cancels the migration on its return, and QEMU may miss that.
	r.mustFail(r.migrateWith(append(flags, "--p2p"), fault.Switched, delayLink, func() {
		killAfterSwitch(r.source(), "libvirtd")
		r.must(r.source().StartLibvirt())
	}))
	if !r.findGuest() {
		t.Error("the guest stayed at the source after the switch")
	}

	// Before the switch, the flag changes nothing. The destination has most of the guest by now, so a first pass
	// can end between two samples, and never reach its own point.
	killDaemon := func() error { return r.destination().Stop("handoff", syscall.SIGKILL) }
	startDaemon := func() { r.must(r.destination().StartDaemon()) }
	r.mustFail(r.migrateWith(flags, fault.Reading, killDaemon, startDaemon))
	r.findGuest()

	// After it, the manual's steps bring the guest back from its disks.
	r.mustFail(r.migrateWith(flags, fault.Switched, delayLink, func() {
		killAfterSwitch(r.destination(), "handoff")
		startDaemon()
	}))
	r.awaitPhase(r.source(), control.Settling)
	if state := r.virsh(r.source(), "domstate", "--reason", "g"); state != "paused (post-copy failed)" {
		t.Errorf("the guest is %s", state)
	}
	r.virsh(r.source(), "destroy", "g")
	r.settled()
	r.virsh(r.source(), "start", "g")
	r.guest.Forget()
	r.findGuest()
}

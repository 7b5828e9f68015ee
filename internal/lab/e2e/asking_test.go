package e2e

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"libvirt.org/go/libvirtxml"

	"handoff/internal/control"
	"handoff/internal/lab"
	groups0 "handoff/internal/peers/groups"
)

// Noise does not compress, so whatever is saved on it was not sent.
const noiseSize = 8 * mib

func (s *site) writeNoise(h *lab.Host, path string, seed byte) {
	s.t.Helper()
	data := make([]byte, noiseSize)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	s.must(os.WriteFile(h.Path(path), data, 0o644))
}

func diskOf(domain string) string { return lab.Images + "/" + domain + ".img" }

// startOnNoise starts a bare guest, which is an instance of a Nova project unless that is "".
func (s *site) startOnNoise(h *lab.Host, domain string, seed byte, project string) {
	s.t.Helper()
	s.writeNoise(h, diskOf(domain), seed)
	spec := bareSpec(domain, lab.Disk{Path: diskOf(domain)})
	if project != "" {
		spec.Edit = func(d *libvirtxml.Domain) {
			d.Metadata = &libvirtxml.DomainMetadata{XML: fmt.Sprintf(`<nova:instance xmlns:nova="http://openstack.org/xmlns/libvirt/nova/1.1">
				<nova:owner><nova:project uuid="%s">tenant</nova:project></nova:owner></nova:instance>`, project)}
		}
	}
	s.start(h, spec, false)
}

// expectCopies checks that so many bytes are about so many copies of the noise.
func (s *site) expectCopies(what string, bytes int64, copies int64) {
	s.t.Helper()
	if bytes < copies*noiseSize || bytes > copies*noiseSize+noiseSize/3 {
		s.t.Errorf("%s took %d bytes, want about %d", what, bytes, copies*noiseSize)
	}
}

func (s *site) estimate(domain string) (estimate control.Estimate) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(s.A, "handoff", "estimate", domain, "b", "--json")), &estimate))
	return estimate
}

func (s *site) expectAdvice(advice *control.Advice, words string) {
	s.t.Helper()
	if advice == nil || !strings.Contains(advice.Step, words) || advice.Bytes < noiseSize*8/10 || advice.Bytes > noiseSize*13/10 {
		s.t.Errorf("the advice is %v, want %q for about %d bytes", advice, words, noiseSize)
	}
}

func TestWhatOnlyTheDestinationHasIsFound(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.must(s.Link.Reshape(lab.Shape{Rate: 100 * lab.Mbit, RTT: wan.RTT}))
	test := s.cases()
	test("a base in another format, which the advice names", func(s *site) {
		s.startOnNoise(s.A, "g", 1, "")
		s.writeNoise(s.A, basePath, 1)
		s.run(s.A, "handoff", "base", "add", "noise", "--disk", basePath)
		s.expectAdvice(s.estimate("g").Advice, "handoff base push noise b")
		s.run(s.A, "handoff", "base", "remove", "noise")

		s.writeNoise(s.B, "/run/noise", 1)
		s.sh(s.B, `{ head -c 1M /dev/urandom; cat /run/noise; } >/run/moved; qemu-img convert -O qcow2 /run/moved "$1"; rm /run/noise /run/moved
			handoff base add other --disk "$1"`, basePath)
		s.expectCopies("the handoff", s.migrate(s.A, "g", copyAll...), 0)
		s.sameContent(diskPath)
		if record := s.record(s.A); record.Bytes.Base < noiseSize || record.Advice != nil {
			s.t.Errorf("the record has %+v, and the advice %v", record.Bytes, record.Advice)
		}
		s.run(s.B, "handoff", "base", "remove", "other")
	})
	test("the old disk, with a change in every block", func(s *site) {
		s.startOnNoise(s.A, "g", 2, "")
		s.migrate(s.A, "g", copyAll...)
		s.expectAdvice(s.record(s.A).Advice, "handoff base add")
		s.settled()
		disk, err := os.OpenFile(s.B.Path(diskPath), os.O_WRONLY, 0)
		s.must(err)
		defer disk.Close()
		for at := int64(1000); at < noiseSize; at += 4096 {
			_, err := disk.WriteAt([]byte("changed"), at)
			s.must(err)
		}
		s.expectCopies("the way back", s.migrate(s.B, "g", copyAll...), 0)
		s.sameContent(diskPath)
	})
}

func TestRefreshReadsOnlyWhatChanged(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.writeNoise(s.A, diskPath, 1)
	s.sh(s.A, `touch -d '1 minute ago' "$1"`, diskPath)
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath}), true)
	warm := func(words string) {
		t.Helper()
		if said := s.run(s.A, "handoff", "warm", "g", "b"); !strings.Contains(said, words) {
			t.Errorf("it says %q, want %q", said, words)
		}
	}
	warm("for 8.4 MB")
	warm("for 0 B")
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 7 3M 4k")
	warm("for 1.0 MB")
	s.run(s.B, "handoff", "cache", "drop", "g")
	warm("for 8.4 MB")
	s.run(s.A, "handoff", "warm", "g", "b")
	s.expectCopies("the handoff", s.migrate(s.A, "g", tunnelled...), 0)
	s.sameContent(diskPath)
}

func (s *site) memberships(h *lab.Host) (all []groups0.Membership) {
	s.t.Helper()
	s.must(json.Unmarshal([]byte(s.run(h, "handoff", "group", "list", "--json")), &all))
	return all
}

func TestGroupSendsItsContentOnce(t *testing.T) {
	s := newSite(t, lab.Options{})
	s.configure(`mode = "zstd-1"`)
	s.must(s.Link.Reshape(lab.Shape{Rate: 50 * lab.Mbit, RTT: wan.RTT}))
	for _, domain := range []string{"one", "two", "three", "stranger", "late stranger"} {
		s.startOnNoise(s.A, domain, 1, "")
	}
	_, err := s.A.Run("handoff", "group", "add", "site", "one", "absent")
	s.mustFail(err, "virsh list")
	s.run(s.A, "handoff", "group", "add", "site", "one", "two", "three")

	s.migrate(s.A, "stranger", copyAll...)
	before := s.record(s.A).Bytes
	s.expectCopies("two members at once", s.counting(func() {
		first, second := s.migrateInBackground(s.A, "one", copyAll...), s.migrateInBackground(s.A, "two", copyAll...)
		s.must(s.outcome(first))
		s.must(s.outcome(second))
	}), 1)
	s.expectCopies("a later member", s.migrate(s.A, "three", copyAll...), 0)
	if saved := s.record(s.A).Bytes.Group; saved < noiseSize {
		t.Errorf("the group saved %d bytes", saved)
	}
	// With no question asked, nothing that the group holds can reach the stranger's bytes or its time.
	s.migrate(s.A, "late stranger", copyAll...)
	if after := s.record(s.A).Bytes; after.Asked+after.Group+after.Cache != 0 || after.Sent < before.Sent*99/100 || after.Sent > before.Sent*101/100 {
		t.Errorf("a stranger took %+v before the group came, and %+v after", before, after)
	}
	for _, domain := range []string{"one", "two", "three"} {
		s.sameContent(diskOf(domain))
	}
	if followed := s.memberships(s.B); len(followed) != 3 {
		t.Errorf("the destination has %+v", followed)
	}
	s.run(s.B, "handoff", "group", "remove", "site", "two")
	s.run(s.B, "handoff", "group", "remove", "site")
	if left := s.memberships(s.B); len(left) != 0 {
		t.Errorf("the destination still has %+v", left)
	}

	// An instance of the project that has always been at the destination counts too.
	const project = "0f3c9d1e5a7b4c2d8e6f1a2b3c4d5e6f"
	s.startOnNoise(s.B, "resident", 2, project)
	s.startOnNoise(s.A, "instance", 2, project)
	s.run(s.A, "handoff", "group", "add", "tenant", "--nova-project", project)
	s.expectCopies("an instance", s.migrate(s.A, "instance", copyAll...), 0)
	s.sameContent(diskOf("instance"))
}

func TestEstimateCountsFreedMemory(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	s.must(s.A.WriteSystemImage(diskPath, 128*mib, 64*mib))
	s.must(lab.Copy(s.A.Path(diskPath), s.B.Path(basePath)))
	s.run(s.B, "handoff", "base", "add", "system", "--disk", basePath)

	// Noise that lies in memory before the kernel starts is to the guest just like memory that it has freed.
	const litter = "/run/litter"
	s.writeNoise(s.A, litter, 1)
	spec := smallSpec("g", lab.Disk{Path: diskPath})
	spec.MemoryMiB = 512
	spec.Edit = func(d *libvirtxml.Domain) {
		d.Devices.MemBalloon = &libvirtxml.DomainMemBalloon{Model: "virtio"}
		d.QEMUCommandline = &libvirtxml.DomainQEMUCommandline{Args: []libvirtxml.DomainQEMUCommandlineArg{
			{Value: "-device"}, {Value: "loader,force-raw=on,addr=0x10000000,file=" + litter},
		}}
	}
	s.start(s.A, spec, false)
	estimate := s.estimate("g")
	if advice := estimate.Advice; advice == nil || !strings.Contains(advice.Step, "freePageReporting") || advice.Bytes < noiseSize/3 {
		t.Errorf("the advice is %v, for %d bytes in all", advice, estimate.Bytes)
	}
	s.sh(s.A, `! virsh dumpxml g | grep "stats period='[1-9]"`)
}

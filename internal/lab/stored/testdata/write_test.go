// This file is copied into package presend of the release. See README.md.

package presend

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"handoff/adapt"
	"handoff/internal/app/overlay"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/groups"
	"handoff/internal/owned"
	"handoff/internal/sharing"
	"handoff/internal/sitemap"
	"handoff/internal/tether"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/internal/decoy"
	"handoff/migrate/internal/journal"
	"handoff/migrate/internal/local"
	"handoff/migrate/internal/qemuproc"
	"handoff/migrate/internal/stash"
	"handoff/migrate/link"
	"handoff/reduce"
	"handoff/storage"
)

const (
	root      = "/tmp/handoff-fixtures"
	configDir = root + config.Dir
	stateDir  = root + config.StateDir
	runDir    = root + config.RunDir
	images    = root + "/var/lib/libvirt/images/"
	uuid      = "00000000-0000-4000-8000-00000000000"
)

var (
	started     = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	qemuProcess = qemuproc.Process{
		PID: 4242, Birth: uuid + "0/1234", Log: root + "/var/log/libvirt/qemu/guest.log", Line: "initiating migration",
	}
	snapshots = virt.Records{
		Snapshots:   []virt.Record{{Name: "first", XML: "<domainsnapshot/>", IsCurrent: true}},
		Checkpoints: []virt.Record{{Name: "monday", XML: "<domaincheckpoint/>"}},
	}
)

// init makes this program a FUSE server, when the tracker starts it as one.
func init() {
	if len(os.Args) == 4 && os.Args[1] == "serve-disk" {
		check(storage.NewTracker(stateDir, runDir).ServeDisk(os.Args[2], os.Args[3], func() { os.Stdout.Close() }))
		os.Exit(0)
	}
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func get[T any](value T, err error) T {
	check(err)
	return value
}

// blocks returns a block of text for each letter.
func blocks(letters string) (content []byte) {
	for _, letter := range letters {
		content = append(content, bytes.Repeat(fmt.Appendf(nil, "this is block %c\n", letter), 256)...)
	}
	return content
}

func image(name, letters string) storage.Layer {
	check(os.WriteFile(images+name, blocks(letters), 0o600))
	return storage.Layer{Path: images + name, Format: storage.Raw}
}

func TestWriteFixtures(t *testing.T) {
	check(os.MkdirAll(images, 0o700))
	writeConfiguration(configDir)
	writeCatalog(t)
	writeCache(t)
	writeJournal()
	writeReport()
	writeOverlay(t)
	writeGroups()
	writeTethers()
	writeSeparateDisks()
	writeWarming()
	check(stash.Stash(stateDir).Put(uuid+"9", snapshots))
	writeTracking(t)
	check(exec.Command("cp", "-rT", root, os.Getenv("OUT")).Run())
	check(storage.NewTracker(stateDir, runDir).Release(uuid + "2"))
}

func writeConfiguration(dir string) {
	check(config.Init(dir))
	check(config.AddPeer(dir, config.Peer{Name: "edge", Address: "192.0.2.7", Fingerprint: link.Fingerprint{1, 2, 3}}))
	profile := adapt.Profile{get(reduce.ParseMode("zstd-2")): {P: 8.5, D: 1.25, R: 0.375}}
	check(durable.WriteFile(config.ProfilePath(dir), profile.Encode(), 0o644))
	fingerprint := get(config.LoadIdentity(dir)).Fingerprint()
	check(os.WriteFile(dir+"/fingerprint.txt", []byte(fingerprint.String()), 0o600))
	check(config.SaveMap(dir, "edge", sitemap.Map{
		Paths:    map[string]string{"/srv/here": "/srv/there"},
		Networks: map[string]string{"br0": "br-edge"},
	}))
}

func writeCatalog(t *testing.T) {
	catalog := storage.NewCatalog(stateDir)
	get(catalog.AddBase(t.Context(), "debian", storage.BaseSource{
		Disk:   image("base.img", "abcd"),
		Memory: func(sink reduce.Sink) error { return sink.Write(0, 0, blocks("mn")) },
	}))
	get(catalog.Identify(t.Context(), image("backing.img", "ef")))

	pushed := get(storage.NewCatalog(t.TempDir()).Identify(t.Context(), image("pushed.img", "pqr")))
	check(os.Remove(pushed.Path))
	delivery := get(catalog.Receive("pushed", []storage.Part{{ID: pushed.ID, Size: 3 * 4096, Allocated: 3 * 4096}}))
	check(delivery.Write(0, 0, blocks("pq")))
	delivery.Close()
}

func writeCache(t *testing.T) {
	caches := storage.NewCaches(stateDir, runDir)
	cache := caches.Open(uuid+"3", "away", 1<<30, 1<<30)
	for block := range slices.Chunk(blocks("uv"), 4096) {
		cache.Keep(reduce.Sum(block), block)
	}
	cache.Close()
	left := image("left.img", "kl").Path
	check(storage.NewDepartures(stateDir).Record(uuid+"3", left))
	check(caches.NoteLeft(uuid+"3", "away", []string{left}))
	caches.IndexLeft(t.Context())
	check(caches.KeepMemory(uuid+"3", true))
}

// writeTracking stops one guest, and leaves the other's FUSE server running.
func writeTracking(t *testing.T) {
	tracker := storage.NewTracker(stateDir, runDir)
	bases := get(storage.NewCatalog(stateDir).Bases())
	for i, name := range []string{"stopped", "running"} {
		domain := fmt.Sprint(uuid, i+1)
		check(tracker.Track(storage.TrackedDomain{UUID: domain, Name: name}))
		server := []string{os.Args[0], "serve-disk"}
		path := get(tracker.Mount(domain, image(name+".img", "axcd").Path, server))
		disk := get(tracker.Open(path))
		check(disk.Compare(t.Context(), bases))
		disk.Close()
		file := get(os.OpenFile(path, os.O_RDWR, 0))
		get(file.WriteAt(blocks("y"), 3*4096))
		check(file.Close())
	}
	check(tracker.Release(uuid + "1"))
}

func writeJournal() {
	j := journal.Journal(stateDir)
	head := func(digit, domain string) journal.Handoff {
		id := "000000000000000" + digit
		return journal.Handoff{ID: id, Domain: domain, UUID: uuid + digit, Peer: "edge", Started: started}
	}
	out := journal.Outgoing{
		Handoff: head("4", "offered"), State: commit.SourceState{Offered: true}, WasRunning: true, QEMU: qemuProcess,
		Mirrors: []virt.Mirror{{Target: "vda", Job: "drive-virtio-disk0"}}, Libvirtd: 4141,
		LeftBehind: []string{image("moved.img", "g").Path}, KeepsSource: true,
	}
	check(durable.Save(j.OutgoingPath(out.ID), out))
	out.Handoff, out.State.Outcome = head("5", "moved"), commit.Move
	check(durable.Save(j.OutgoingPath(out.ID), out))

	file := owned.File{Inode: 77, Born: 78, Handle: "handle", Modified: 79}
	device := owned.Device{Paths: []string{"/dev/vg/guest"}, Size: 80, Attachment: "attachment", Mark: "mark"}
	in := journal.Incoming{
		Handoff: head("6", "held"), State: commit.DestinationState{Held: true},
		StartsTracking: true, KeepsMemory: true, Defines: true, FormerXML: "<domain/>", LeavePaused: true,
		Autostarts: true, IsTethered: true, IsStopped: true, Records: snapshots, EndsTether: "000000000000000a",
		Boot: uuid + "0", QEMU: &qemuProcess, DefinedDigest: "digest", FilledInPlace: []string{images + "prepared.img"},
		Borrowed: []decoy.File{{
			Path: images + "tpm", Identity: file, IsDir: true, UID: 81, GID: 82, Label: "label", Users: "1",
		}},
		Replacements: []storage.Replacement{{
			Path: images + "new/vda.img", Draft: images + "new/.handoff-AAAAAAAA", Inode: 77,
			Aside: images + "new/vda.img.before-handoff-AAAAAAAA", KeepAside: true,
			Directories: []string{images + "new"},
			Identities:  owned.Replacement{New: file, Old: file, Directories: []owned.File{file}},
		}, {Path: "/dev/vg/guest", Device: true, Identities: owned.Replacement{Device: &device}}},
	}
	check(durable.Save(j.IncomingPath(in.ID), in))
	in.Handoff = head("7", "forced")
	in.State = commit.DestinationState{Held: true, Outcome: commit.Move, Forced: true, Done: true}
	check(durable.Save(j.IncomingPath(in.ID), in))
}

func writeReport() {
	check(durable.Save(control.RecordPath(stateDir, "20260102T030405-0000000000000008"), control.Record{
		ID: "0000000000000008", Domain: "web", UUID: uuid + "8", Peer: "edge", Started: started, Moved: true,
		Error: "an error", Warnings: []string{"a warning"},
		Seconds: 1.5, DowntimeSeconds: 0.25, LastChanges: 1, Passes: 2,
		Bytes: control.Bytes{
			Input: 3, ReadAhead: 4, Zero: 5, Base: 6, Cache: 7, History: 8, Delta: 9, Compression: 10,
			Repaired: 11, Sent: 12, Group: 27, Asked: 28,
		},
		Phases: []control.PhaseTime{{Name: "copying", Seconds: 29}},
		Advice: &control.Advice{Step: "a step", Bytes: 30, IsUpperBound: true},
		Stages: []control.Stage{{Name: "compression", Seconds: 13, P: 14, R: 15}},
		Modes:  []control.ModeUse{{Mode: "zstd-2", Bytes: 16, P: 17, R: 18}},
		Trace: []control.Moment{{
			Seconds: 19, InputBytes: 20, SentBytes: 21, LinkBusySeconds: 22,
			Mode: "zstd-2", Bandwidth: 23, Cores: 24, P: 25, R: 26,
		}},
	}))
}

// writeOverlay uses the default mode, which makes an overlay of version 2.
func writeOverlay(t *testing.T) {
	base := get(storage.NewCatalog(stateDir).Bases())[0]
	files := overlay.Files{Disk: image("web.img", "abwz").Path}
	check(overlay.Create(t.Context(), images+"web.overlay", base, files, overlay.DefaultMode()))
	check(os.Remove(files.Disk))
}

func writeGroups() {
	check(groups.Store(stateDir).Add(
		groups.Membership{Group: "shop", UUID: uuid + "1", Domain: "stopped"},
		groups.Membership{Group: "tenant", Project: "0f3c9d1e"},
	))
}

func writeTethers() {
	guest := tether.Guest{Domain: "web", UUID: uuid + "8"}
	check(tether.Store(stateDir).Mark(guest))
	cards := []tether.Card{{
		Number: 1, MAC: "52:54:00:00:00:01", MTU: 1500,
		Plug: virt.Plug{Kind: "network", Name: "default", PortGroup: "guests", Settings: "<vlan/>"},
		Port: tether.Port{
			Bridge: "virbr0", BridgeAddress: "52:54:00:00:00:02", IsIsolated: true,
			FiltersVLANs: true, VLANs: []tether.VLAN{{ID: 7, IsNative: true, IsUntagged: true}},
		},
	}}
	check(durable.Save(stateDir+"/tethers/home-000000000000000a.json", tether.Home{
		Handoff: "000000000000000a", Guest: guest, Cards: cards,
		Ends: []tether.End{{Handoff: "000000000000000a", Peer: "edge", HasAnswered: true}},
	}))
	next := tether.Move{Handoff: "000000000000000c", To: tether.Host{Key: link.Fingerprint{4, 5, 6}, Name: "far"}}
	check(durable.Save(stateDir+"/tethers/away-000000000000000b.json", tether.Away{
		Handoff: "000000000000000b", Guest: tether.Guest{Domain: "db", UUID: uuid + "9"}, Started: started,
		Home: "edge", Cards: cards, IsClosed: true,
		Stay: tether.Stay{Revision: 3, HasArrived: true, HasLeft: true, Next: next},
	}))
}

func writeSeparateDisks() {
	check(sharing.History(stateDir).Record(
		sharing.Identity{Attachment: "here", Name: sharing.Name{Kind: "lvm", Value: "ours"}},
		sharing.Identity{Attachment: "there", Name: sharing.Name{Kind: "lvm", Value: "theirs"}},
	))
}

func writeWarming() {
	sender := Sender{Host: &local.Host{Options: local.Options{StateDir: stateDir}}, Peer: "edge"}
	check(durable.Save(sender.notePath(uuid+"2"), warmNote{
		Lineage: "lineage", QEMU: qemuProcess, Paths: []string{images + "running.img"},
		Read: started.Add(time.Hour), WholeRead: started, WholeBytes: 31, AddedBytes: 32,
	}))
}

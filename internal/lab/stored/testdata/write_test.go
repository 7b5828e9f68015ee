// This file is copied into package migrate of the release. See README.md.

package migrate

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"handoff/adapt"
	"handoff/internal/config"
	"handoff/internal/control"
	"handoff/internal/durable"
	"handoff/internal/virt"
	"handoff/migrate/commit"
	"handoff/migrate/link"
	"handoff/reduce"
	"handoff/storage"
)

const (
	images = "/var/lib/libvirt/images/"
	uuid   = "00000000-0000-4000-8000-00000000000"
)

var started = time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)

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
	out := os.Getenv("OUT")
	check(os.MkdirAll(images, 0o700))
	writeConfiguration(out + "/etc/handoff")
	writeCatalog(t)
	writeCache(t)
	writeJournal()
	writeReport()
	writeTracking(t)
	check(exec.Command("cp", "-r", "--parents", config.StateDir, config.RunDir, images, out).Run())
	check(storage.NewTracker(config.StateDir, config.RunDir).Release(uuid + "2"))
}

func writeConfiguration(dir string) {
	check(config.Init(dir))
	check(config.AddPeer(dir, config.Peer{Name: "edge", Address: "192.0.2.7", Fingerprint: link.Fingerprint{1, 2, 3}}))
	profile := adapt.Profile{get(reduce.ParseMode("zstd-2")): {P: 8.5, D: 1.25, R: 0.375}}
	check(durable.WriteFile(config.ProfilePath(dir), profile.Encode(), 0o644))
	check(os.WriteFile(dir+"/fingerprint.txt", []byte(get(config.LoadIdentity(dir)).Fingerprint().String()), 0o600))
}

func writeCatalog(t *testing.T) {
	catalog := storage.NewCatalog(config.StateDir)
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
	caches := storage.NewCaches(config.StateDir, config.RunDir)
	cache := caches.Open(uuid+"3", "away", 1<<30, 1<<30)
	for block := range slices.Chunk(blocks("uv"), 4096) {
		cache.Keep(reduce.Sum(block), block)
	}
	cache.Close()
	left := image("left.img", "kl").Path
	check(storage.NewDepartures(config.StateDir).Record(uuid+"3", left))
	check(caches.NoteLeft(uuid+"3", "away", []string{left}))
	caches.IndexLeft(t.Context())
	check(caches.KeepMemory(uuid+"3", true))
}

// writeTracking stops one guest, and leaves the other's FUSE server running.
func writeTracking(t *testing.T) {
	tracker := storage.NewTracker(config.StateDir, config.RunDir)
	bases := get(storage.NewCatalog(config.StateDir).Bases())
	for i, name := range []string{"stopped", "running"} {
		domain := fmt.Sprint(uuid, i+1)
		check(tracker.Track(storage.TrackedDomain{UUID: domain, Name: name}))
		path := get(tracker.Mount(domain, image(name+".img", "axcd").Path, []string{os.Getenv("HANDOFF"), "serve-disk"}))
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
	j := journal(config.StateDir)
	head := func(digit, domain string) heading {
		return heading{ID: "000000000000000" + digit, Domain: domain, UUID: uuid + digit, Peer: "edge", Started: started}
	}
	out := departureRecord{
		heading: head("4", "offered"), State: commit.SourceState{Offered: true}, WasRunning: true,
		QEMU:    process{PID: 4242, Birth: uuid + "0/1234", Log: "/var/log/libvirt/qemu/guest.log", Line: "initiating migration"},
		Mirrors: []virt.Mirror{{Target: "vda", Job: "drive-virtio-disk0"}}, Libvirtd: 4141,
		LeftBehind: []string{image("moved.img", "g").Path},
	}
	check(durable.Save(j.departurePath(out.ID), out))
	out.heading, out.State.Outcome = head("5", "moved"), commit.Move
	check(durable.Save(j.departurePath(out.ID), out))

	in := arrivalRecord{
		heading: head("6", "held"), State: commit.DestinationState{Held: true},
		StartsTracking: true, KeepsMemory: true, Defines: true, FormerXML: "<domain/>", LeavePaused: true,
		Replacements: []storage.Replacement{{
			Path: images + "new/vda.img", Draft: images + "new/.handoff-AAAAAAAA", Inode: 77,
			Aside: images + "new/vda.img.before-handoff-AAAAAAAA", KeepAside: true, Directories: []string{images + "new"},
		}, {Path: "/dev/vg/guest", Device: true}},
	}
	check(durable.Save(j.arrivalPath(in.ID), in))
	in.heading, in.State = head("7", "forced"), commit.DestinationState{Held: true, Outcome: commit.Move, Forced: true, Done: true}
	check(durable.Save(j.arrivalPath(in.ID), in))
}

func writeReport() {
	check(durable.Save(control.RecordPath(config.StateDir, "20260102T030405-0000000000000008"), control.Record{
		ID: "0000000000000008", Domain: "web", UUID: uuid + "8", Peer: "edge", Started: started, Moved: true,
		Error: "an error", Warnings: []string{"a warning"}, Seconds: 1.5, DowntimeSeconds: 0.25, LastChanges: 1, Passes: 2,
		Bytes:  control.Bytes{Input: 3, ReadAhead: 4, Zero: 5, Base: 6, Cache: 7, History: 8, Delta: 9, Compression: 10, Repaired: 11, Sent: 12},
		Stages: []control.Stage{{Name: "compression", Seconds: 13, P: 14, R: 15}},
		Modes:  []control.ModeUse{{Mode: "zstd-2", Bytes: 16, P: 17, R: 18}},
		Trace: []control.Moment{{
			Seconds: 19, InputBytes: 20, SentBytes: 21, LinkBusySeconds: 22, Mode: "zstd-2", Bandwidth: 23, Cores: 24, P: 25, R: 26,
		}},
	}))
}

package e2e

import (
	"testing"

	"handoff/internal/lab"
)

const snapshotOverlay = lab.Images + "/g.top"

// startOnSpareQCOW2 also takes the records of snapshots away when the test ends.
func (s *site) startOnSpareQCOW2(track bool) {
	s.t.Helper()
	s.run(s.A, "qemu-img", "create", "-f", "qcow2", diskPath, "16M")
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), track)
	s.t.Cleanup(func() {
		for _, h := range s.Hosts() {
			s.sh(h, `virsh destroy g || true; virsh undefine --snapshots-metadata --checkpoints-metadata g || true; handoff untrack g || true`)
		}
	})
}

// writeAroundASnapshot writes the second MiB after the checkpoint "since", and the third after an external snapshot.
func (s *site) writeAroundASnapshot() {
	s.t.Helper()
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 9 0 1M")
	s.virsh(s.A, "checkpoint-create-as", "g", "since")
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 1 1M 1M")
	s.virsh(s.A, "snapshot-create-as", "g", "outer", "--disk-only", "--diskspec", "vda,file="+snapshotOverlay)
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 2 2M 1M")
}

// expectIncrementalBackup checks that a backup since the checkpoint has the second and third MiB, and not the first.
func (s *site) expectIncrementalBackup(h *lab.Host) {
	s.t.Helper()
	s.sh(h, `echo "<domainbackup><incremental>since</incremental><disks><disk name='vda' type='file'>
		<target file='$1'/><driver type='qcow2'/></disk></disks></domainbackup>" >/run/backup.xml
		rm -f "$1"; virsh backup-begin g /run/backup.xml`, lab.Images+"/backup")
	s.eventually(func() error {
		_, err := h.Run("sh", "-c", `virsh domjobinfo g | grep None`)
		return err
	})
	s.sh(h, `qemu-img rebase -u -b "" -f qcow2 "$1"
		qemu-io -r -f qcow2 "$1" -c "read -P 0 0 1M" -c "read -P 1 1M 1M" -c "read -P 2 2M 1M" >&2`, lab.Images+"/backup")
}

// migrateRedefiningTheCheckpoint does what a backup program does around a plain migration.
func (s *site) migrateRedefiningTheCheckpoint(from *lab.Host, flags ...string) {
	s.t.Helper()
	record := s.virsh(from, "checkpoint-dumpxml", "g", "since", "--no-domain")
	s.migrate(from, "g", flags...)
	s.settled()
	s.logged(from, "checkpoint-create --redefine")
	s.sh(s.Other(from), `echo "$1" >/run/since.xml; virsh checkpoint-create g /run/since.xml --redefine`, record)
}

func TestCheckpointOutlivesAnExternalSnapshot(t *testing.T) {
	s := newSite(t, lab.Options{})
	test := s.cases()
	// These say what the destination has in the backing file's place.
	places := map[string]func(s *site){
		"absent": func(*site) {},
		"without the bitmap": func(s *site) {
			s.run(s.B, "qemu-img", "create", "-f", "qcow2", diskPath, "16M")
			s.scribble(s.B, diskPath, "qcow2", "write -P 9 0 1M", "write -P 1 1M 1M")
		},
		"other": func(s *site) { s.run(s.B, "qemu-img", "create", "-f", "qcow2", diskPath, "16M") },
	}
	plain := func(flags ...string) func(s *site) {
		return func(s *site) {
			s.virsh(s.A, "snapshot-delete", "g", "outer", "--metadata")
			s.migrateRedefiningTheCheckpoint(s.A, flags...)
		}
	}
	ways := map[string]func(s *site){
		"move": func(s *site) { s.moveWhole(s.A) },
		"tracked": func(s *site) {
			s.sh(s.A, `virsh destroy g; handoff track g; virsh start g`)
			s.moveWhole(s.A)
		},
		"shut off": func(s *site) {
			s.virsh(s.A, "destroy", "g")
			s.moveWhole(s.A)
			s.virsh(s.B, "start", "g")
		},
		"inc": plain(copyInc...),
		"all": plain(copyAll...),
	}
	for way, move := range ways {
		for place, prepare := range places {
			if !full && (place != "without the bitmap" || way != "move") {
				continue
			}
			test(way+", "+place, func(s *site) {
				s.startOnSpareQCOW2(false)
				s.writeAroundASnapshot()
				prepare(s)
				move(s)
				s.expectIncrementalBackup(s.B)
			})
		}
	}
}

// A restart stores the bitmap in the file, and the newest libvirt would migrate it as well.
func TestTrackedImageWithAStoredBitmapArrivesOnTheNewestLibvirt(t *testing.T) {
	s := newestSite(t)
	s.startOnSpareQCOW2(true)
	s.writeAroundASnapshot()
	s.sh(s.A, `virsh destroy g; virsh start g`)
	s.moveWhole(s.A)
	s.expectIncrementalBackup(s.B)
}

func TestCheckpointOnTheWayHomeToAnImageThatIsFilledInPlace(t *testing.T) {
	inFullSuiteOnly(t)
	s := newSite(t, lab.Options{})
	for _, h := range s.Hosts() {
		s.sh(h, `qemu-img create -q -f qcow2 -o data_file="$1.data" "$1" 16M; chmod 666 "$1.data"`, diskPath)
	}
	s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), false)
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 9 0 1M")
	s.sh(s.A, `virsh checkpoint-create-as g since; virsh destroy g; virsh start g`)
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 1 1M 1M")
	s.moveWhole(s.A)
	s.readsInQEMU(s.B, "virtio-disk0", "write -P 2 2M 1M")
	s.moveWhole(s.B)
	if state := s.state(s.A, "g"); state != "running" {
		t.Fatalf("the guest came home %s", state)
	}
	s.expectIncrementalBackup(s.A)
}

// At home, the image that the guest left has the content of its new backing file, but maybe not its bitmap.
func TestCheckpointOnTheWayHomeFromASnapshot(t *testing.T) {
	inFullSuiteOnly(t)
	t.Parallel()
	for name, root := range map[string]string{"oldest": "", "newest": lab.Cache("newest")} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t, lab.Options{RootA: root, RootB: root})
			s.mapImages()
			s.sh(s.A, `truncate -s 16M "$2"; qemu-img create -q -f qcow2 -b "$2" -F raw "$1"`, diskPath, basePath)
			s.start(s.A, bareSpec("g", lab.Disk{Path: diskPath, Format: "qcow2"}), true)
			s.writeAroundASnapshot()
			s.moveWhole(s.A)
			s.expectIncrementalBackup(s.B)
			s.virsh(s.B, "snapshot-create-as", "g", "away", "--disk-only")
			s.moveWhole(s.B)
			s.expectIncrementalBackup(s.A)
		})
	}
}

package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

const findUnlinked = `find /proc/[0-9]*/fd -lname '/var/lib/*(deleted)' 2>/dev/null`

// findPlainText names the files of a host that have a run of the byte 0x5a, with those that its daemon has unlinked.
func findPlainText(h *lab.Host) (string, error) {
	return h.Run("sh", "-c", `for file in $(find /var/lib/libvirt /var/lib/handoff /run/handoff -type f) \
		$(`+findUnlinked+`); do
		grep -lsaE 'Z{64}' "$file"; done; true`)
}

func (s *site) storesNoPlainText() error {
	for _, h := range s.Hosts() {
		if found, err := findPlainText(h); err != nil || found != "" {
			return fmt.Errorf("%s has plain text in %q: %w", h.Name, found, err)
		}
	}
	return nil
}

// expectDecrypted copies the newest point's disk out as the manual does, and runs commands of qemu-io on the copy.
func (s *site) expectDecrypted(commands ...string) {
	s.t.Helper()
	point := s.newestPoint()
	s.eventually(func() error { // qemu-img may fail to time its key derivation.
		_, err := s.B.Run("sh", "-ec", `cd "${0%/*}"; printf mine >/run/mine
			qemu-img convert --object secret,id=key,file="$1" \
			--object secret,id=new,file=/run/mine -O qcow2 -o encrypt.format=luks,encrypt.key-secret=new,encrypt.iter-time=10 \
			--image-opts driver=qcow2,encrypt.key-secret=key,file.filename="${0##*/}" /run/copy`,
			point.Disks["vda"], point.PassphraseFile)
		return err
	})
	for _, command := range commands {
		s.run(s.B, "qemu-io", "--object", "secret,id=new,file=/run/mine", "-c", command,
			"--image-opts", "driver=qcow2,encrypt.key-secret=new,file.filename=/run/copy")
	}
}

func TestReplicaOfAnEncryptedDisk(t *testing.T) {
	inFullSuiteOnly(t)
	for _, format := range []string{"raw", "qcow2"} {
		t.Run(format, func(t *testing.T) { testEncryptedReplica(newSite(t, lab.Options{}), format) })
	}
}

func testEncryptedReplica(s *site, format string) {
	s.defineSecret(s.A)
	s.makeEncrypted(s.A, diskPath, format)
	s.startWithDisk("file", format, fileSource+encryption, false)
	s.sh(s.A, `head -c 1M /dev/urandom >"$1"; virsh attach-disk g "$1" vdb`, replicatedRaw)
	s.replicaFails(s.A, "is encrypted", "add", "g", "b", "--seed", "vda="+diskPath)
	s.addReplica("--keep", "1")

	// The guest overwrites its plain text during the backup, which copies that to its scratch file.
	s.writeInGuest(0, "write -P 0x5a 2M 1M")
	disarm := s.trapAll(strikes{
		fault.BackupBegun: func() error {
			_, err := s.A.Run("sh", "-ec", `virsh qemu-monitor-command --hmp g \
				'qemu-io -d /machine/peripheral/virtio-disk0/virtio-backend "write -P 1 0 3M"'
				[ "$(stat -c %s /var/lib/libvirt/qemu/*/handoff-vda-*.scratch)" -gt 4000000 ]`)
			if err != nil {
				return err
			}
			return s.storesNoPlainText()
		},
		fault.Spooled: func() error {
			// The search must reach the spool. That has the first 3 MiB, less the one that is zeroes in qcow2.
			_, err := s.A.Run("sh", "-c", `stat -Lc %s $(`+findUnlinked+`) | grep -xE '2097152|3145728'`)
			return errors.Join(err, s.storesNoPlainText())
		},
		fault.Merged: s.storesNoPlainText,
	})
	s.replica(s.A, "sync", "g")
	disarm()
	s.must(s.storesNoPlainText())
	s.expectDecrypted("read -P 0x5a 0 1M", "read -P 0x5a 2M 1M")
	if listed := s.replica(s.B, "points", "g"); !strings.Contains(listed, s.newestPoint().PassphraseFile) {
		s.t.Errorf("the points are:\n%s", listed)
	}
	if got, want := s.flatDigest(s.B, s.newestPoint().Disks["vdb"]), s.flatDigest(s.A, replicatedRaw); got != want {
		s.t.Errorf("the disk that is not encrypted has %s, want %s", got, want)
	}

	// The search must be able to find the pattern, in a disk that is not encrypted.
	s.writeInGuest(1, "write -P 0x5a 0 4k")
	if found, _ := findPlainText(s.A); found != replicatedRaw {
		s.t.Errorf("the plain text is found in %q", found)
	}

	s.killInRound(s.A, fault.BackupBegun)
	s.must(s.A.StartDaemon())
	s.eventually(func() error { // It is refused during a backup.
		_, err := s.A.Virsh("blockresize", "g", "vda", "12M")
		return err
	})
	s.writeInGuest(0, "write -P 2 11M 1M")
	s.eventually(func() error {
		_, err := s.A.Run("handoff", "replica", "sync", "g")
		return err
	})
	s.expectDecrypted("read -P 1 0 3M", "read -P 2 11M 1M")
	s.sh(s.A, `[ -z "$(find /var/lib/libvirt/qemu -name '*.scratch')" ]; [ "$(virsh -q secret-list | grep -c .)" = 1 ]`)
	s.virsh(s.A, "destroy", "g")
	s.replicaFails(s.A, "only while the guest runs", "sync", "g")
}

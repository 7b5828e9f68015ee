package e2e

import (
	"fmt"
	"syscall"
	"testing"

	"handoff/internal/fault"
	"handoff/internal/lab"
)

const (
	secretUUID = "0a81f5b2-8403-7b23-c8d6-21ccc2f80d6f"
	encryption = `<encryption format='luks'><secret type='passphrase' uuid='` + secretUUID + `'/></encryption>`
)

func (s *site) defineSecret(h *lab.Host) {
	s.t.Helper()
	s.sh(h, `echo "<secret private='yes'><uuid>$1</uuid></secret>" >/run/secret.xml; printf word >/run/word
		virsh secret-define /run/secret.xml; virsh secret-set-value "$1" --plain --file /run/word`, secretUUID)
}

// makeEncrypted tries again where qemu-img fails to time its key derivation.
func (s *site) makeEncrypted(h *lab.Host, path, format string) {
	s.t.Helper()
	options := "-f luks -o key-secret=s,iter-time=10"
	if format == "qcow2" {
		options = "-f qcow2 -o encrypt.format=luks,encrypt.key-secret=s,encrypt.iter-time=10,encrypt.cipher-alg=aes-128"
	}
	s.eventually(func() error {
		_, err := h.Run("sh", "-c", `qemu-img create -q --object secret,id=s,data=word $1 "$0" 8M`, path, options)
		return err
	})
}

// makeEncryptedOverlay makes it on A, over a raw image. It tries again as makeEncrypted does.
func (s *site) makeEncryptedOverlay(path, backing string) {
	s.t.Helper()
	s.eventually(func() error {
		_, err := s.A.Run("qemu-img", "create", "--object", "secret,id=s,data=word", "-f", "qcow2", "-b", backing, "-F", "raw",
			"-o", "encrypt.format=luks,encrypt.key-secret=s,encrypt.iter-time=10", path)
		return err
	})
}

// startWithDisk starts g with one disk, which is given as the inside of its element.
func (s *site) startWithDisk(kind, format, inside string, track bool) {
	s.t.Helper()
	spec := bareSpec("g")
	spec.Edit = merge(s.t, fmt.Sprintf(`<devices><disk type='%s'><driver type='%s'/><target dev='vda'/>%s</disk></devices>`, kind, format, inside))
	s.start(s.A, spec, track)
	s.readsInQEMU(s.A, "virtio-disk0", "write -P 0x5a 0 1M")
}

const fileSource = `<source file='` + diskPath + `'/>`

func TestEncryptedDisks(t *testing.T) {
	s := newSite(t, lab.Options{})
	test := s.cases()
	for _, h := range s.Hosts() {
		s.defineSecret(h)
	}
	// sealed checks that the image has a header like the source's, and that no file has the guest's data in the clear.
	sealed := func(s *site) {
		const cipher = `qemu-img info -U "$1" | grep -E 'encrypted|cipher|uuid'`
		if a, b := s.sh(s.A, cipher, diskPath), s.sh(s.B, cipher, diskPath); a != b {
			s.t.Errorf("the image went from\n%s\nto\n%s", a, b)
		}
		for _, h := range s.Hosts() {
			s.sh(h, `! grep -rl ZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZ /var/lib/libvirt/images /var/lib/handoff`)
		}
	}
	test("qcow2", func(s *site) {
		s.makeEncrypted(s.A, diskPath, "qcow2")
		s.startWithDisk("file", "qcow2", fileSource+encryption, true)
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 0x5a 1M 6M")
		disarm := s.trap(fault.FinishSent, func() error {
			sealed(s)
			return nil
		})
		if bytes := s.moveSeeingTheSame(s.A, copyAll...); bytes > mib {
			s.t.Errorf("%d bytes: the disk was not reduced", bytes)
		}
		disarm()
		s.moveSeeingTheSame(s.B, tunnelled...)
		sealed(s)
	})
	test("raw", func(s *site) {
		inFullSuiteOnly(s.t)
		s.makeEncrypted(s.A, diskPath, "raw")
		s.startWithDisk("file", "raw", fileSource+encryption, false)
		s.readsInQEMU(s.A, "virtio-disk0", "write -P 0 1M 7M")
		s.moveSeeingTheSame(s.A, copyAll...)
		sealed(s)
	})
	test("prepared with a key of its own", func(s *site) {
		inFullSuiteOnly(s.t)
		for _, h := range s.Hosts() {
			s.makeEncrypted(h, diskPath, "qcow2")
		}
		s.startWithDisk("file", "qcow2", fileSource+encryption, false)
		s.moveSeeingTheSame(s.A, copyAll...)
	})
}

func (s *site) serveNBD(h *lab.Host, path string) (stop func()) {
	s.t.Helper()
	s.must(h.Spawn("nbd", "qemu-nbd", "--persistent", "--shared=8", "-f", "raw", "-x", "volume", path))
	s.eventually(func() error {
		_, err := h.Run("qemu-img", "info", "nbd://127.0.0.1/volume")
		return err
	})
	return func() { s.must(h.Stop("nbd", syscall.SIGTERM)) }
}

func nbdSource(host string) string {
	return `<source protocol='nbd' name='volume'><host name='` + host + `' port='10809'/></source>`
}

// editedXML writes g's definition with one change, and returns the flags that name it.
func (s *site) editedXML(h *lab.Host, expression string) []string {
	s.t.Helper()
	s.sh(h, `virsh dumpxml --migratable g | sed "$1" >/run/edited.xml`, expression)
	return []string{"--xml", "/run/edited.xml"}
}

func TestTargetsThatOnlyQEMUCanFill(t *testing.T) {
	inFullSuiteOnly(t)
	test := newSite(t, lab.Options{}).cases()
	for name, c := range map[string]struct{ format, create, source string }{
		"qed":       {"qed", `qemu-img create -q -f qed "$1" 8M`, fileSource},
		"data file": {"qcow2", `qemu-img create -q -f qcow2 -o data_file="$1.data" "$1" 8M; chmod 666 "$1.data"`, fileSource},
		"slice": {"raw", `head -c 16M /dev/urandom >"$1"`,
			`<source file='` + diskPath + `'><slices><slice type='storage' offset='4096' size='8388608'/></slices></source>`},
	} {
		test(name, func(s *site) {
			s.sh(s.A, c.create, diskPath)
			s.startWithDisk("file", c.format, c.source, false)
			if name != "data file" {
				s.refused(copyAll, "Make an empty one there")
			}
			s.sh(s.B, c.create, diskPath)
			s.moveSeeingTheSame(s.A, copyAll...)
			s.readsInQEMU(s.B, "virtio-disk0", "write -z 0 512k")
			s.moveSeeingTheSame(s.B, copyAll...)
		})
	}
	test("with someone's data in it", func(s *site) {
		for _, h := range s.Hosts() {
			s.run(h, "qemu-img", "create", "-f", "qed", diskPath, "8M")
		}
		s.scribble(s.B, diskPath, "qed", "write -P 1 2M 4k")
		s.startWithDisk("file", "qed", fileSource, false)
		s.refused(copyAll, "is in the way")
	})
	test("with the guest's own data file", func(s *site) {
		for _, h := range s.Hosts() {
			s.sh(h, `qemu-img create -q -f qcow2 -o data_file="$2" "$1" 8M; chmod 666 "$2"`, diskPath, lab.Shared+"/data")
		}
		s.startWithDisk("file", "qcow2", fileSource, false)
		s.refused(copyAll, "may be the very disk")
	})
	test("a server on each host", func(s *site) {
		for _, h := range s.Hosts() {
			s.sh(h, `head -c 8M /dev/urandom >"$1"`, diskPath)
			defer s.serveNBD(h, diskPath)()
		}
		s.startWithDisk("network", "raw", nbdSource("127.0.0.1"), false)
		s.refused([]string{"--live"}, "would be left behind", "shared_volumes")
		s.moveSeeingTheSame(s.A, copyAll...)
		s.moveSeeingTheSame(s.B, copyAll...)
	})
	test("one server under two addresses", func(s *site) {
		s.run(s.A, "truncate", "-s", "8M", diskPath)
		defer s.serveNBD(s.A, diskPath)()
		s.startWithDisk("network", "raw", nbdSource("127.0.0.1"), false)
		elsewhere := s.editedXML(s.A, "s/127.0.0.1/"+s.A.Address+"/")
		s.keepsFile(s.A, diskPath, func() {
			s.mustFail(s.tryMigrate(s.A, "g", append(elsewhere, copyAll...)...), "may be the very disk")
			s.settled()
			s.configure(`shared_volumes = ["nbd:vol*"]`)
			defer s.configure("")
			s.migrate(s.A, "g", append(elsewhere, copyAll...)...)
		})
	})
	test("one server", func(s *site) {
		s.run(s.A, "truncate", "-s", "8M", diskPath)
		defer s.serveNBD(s.A, diskPath)()
		s.startWithDisk("network", "raw", nbdSource(s.A.Address), false)
		s.keepsFile(s.A, diskPath, func() { s.migrate(s.A, "g", copyAll...) })
	})
}

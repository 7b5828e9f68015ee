//go:build hosts

package hosts

import (
	"path"

	"handoff/internal/lab"
)

// export has A serve a directory of QEMU's user, and returns where it is to be mounted.
func (s *site) export(name, options string) string {
	s.t.Helper()
	s.sh(s.A, `install -d -o libvirt-qemu -g libvirt-qemu "/srv/$1"; exportfs -o "rw,no_subtree_check,$2" "10.78.0.0/16:/srv/$1"`, name, options) //nolint:misspell // That is its name.
	return path.Join(lab.Images, name)
}

const mountNFS = `mkdir -p "$2"; mount -t nfs "$1:/srv/$(basename "$2")" "$2"`

// share mounts a new export on both machines, and returns the path of an image in it that has this mode.
func (s *site) share(name, options, mode string) string {
	s.t.Helper()
	dir := s.export(name, options)
	onServer := path.Join("/srv", name, "g.img")
	s.makeImage(s.A, onServer)
	s.sh(s.A, `chown libvirt-qemu:libvirt-qemu "$1"; chmod "$2" "$1"`, onServer, mode)
	s.onBoth(mountNFS, s.A.Address, dir)
	return path.Join(dir, "g.img")
}

// moveOnNFS looks at the image on the server, where root is not squashed.
func (s *site) moveOnNFS(image string) {
	s.t.Helper()
	onServer := path.Join("/srv", path.Base(path.Dir(image)), "g.img")
	const describe = `cksum <"$1"; stat -c '%i %U %a' "$1"; ls -A "$(dirname "$1")"`
	s.start(bare(lab.Disk{Path: image, Cache: "none"}))
	before := s.sh(s.A, describe, onServer)
	if sent := s.migrate(s.A, native); sent > dataMiB*mib/2 {
		s.t.Errorf("%d bytes crossed the link, so the shared disk was copied", sent)
	}
	s.expect(s.A, before, describe, onServer)
}

func testNFS(s *site) {
	s.sh(s.A, "systemctl start nfs-server")
	// A mount whose server has gone would hang the cases that follow.
	s.t.Cleanup(func() {
		s.onBoth("umount -a -t nfs,nfs4")
		s.sh(s.A, "systemctl stop nfs-server")
	})
	s.test("NotSquashed", func(s *site) {
		s.moveOnNFS(s.share("open", "no_root_squash", "600"))
	})
	s.test("Squashed", func(s *site) {
		s.moveOnNFS(s.share("squashed", "root_squash", "644"))
	})
	s.test("SquashedAndUnreadable", func(s *site) {
		image := s.share("private", "root_squash", "660")
		_, err := s.B.Run(`head -c 1 "$1"`, image)
		s.expectWords(s.complaint(err), "Permission denied")
		s.moveOnNFS(image)
	})
	s.test("OnlyAtTheDestination", func(s *site) {
		dir := s.export("destination", "no_root_squash")
		image := path.Join(dir, "g.img")
		s.sh(s.B, mountNFS, s.A.Address, dir)
		s.sh(s.A, `mkdir "$1"`, dir)
		s.makeImage(s.A, image)
		s.start(bare(lab.Disk{Path: image, Cache: "none"}))
		s.moveCopied(image)
	})
}

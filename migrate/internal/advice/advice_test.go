package advice

import "testing"

func TestAdviceFitsTheCommandAndTheGuest(t *testing.T) {
	for _, c := range []struct {
		text      string
		isStopped bool
		want      string
	}{
		{"handoff: at the destination: handoff: no room", false, "at the destination: no room"},
		{
			"another domain has the name \"g\"; give the guest a new one with --dname", false,
			"another domain has the name \"g\"; rename either of them with `virsh domrename`, which needs it shut off",
		},
		{
			"vda is in the way. Give the disk another path with --xml, or find out whose it is", true,
			"vda is in the way. Give the disk another path with " +
				"`handoff peer map PEER --path HERE=THERE`, or find out whose it is",
		},
		{
			"eject it with `virsh change-media g hda --eject --live`", false,
			"eject it with `virsh change-media g hda --eject --live`",
		},
		{
			"eject it with `virsh change-media g hda --eject --live`", true,
			"eject it with `virsh change-media g hda --eject --config`",
		},
		{"it is a device; migrate with --copy-storage-all", true, "it is a device; start the guest and move it then"},
		{"it is odd; try --some-later-flag. Or shut it off", false, "it is odd. Or shut it off"},
		{"/srv/a--b.img is gone; restore /srv/a--b.img", true, "/srv/a--b.img is gone; restore /srv/a--b.img"},
	} {
		if got := ForMove(c.text, c.isStopped); got != c.want {
			t.Errorf("got  %s\nwant %s", got, c.want)
		}
	}
}

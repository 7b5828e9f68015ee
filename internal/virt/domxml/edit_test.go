package domxml

import (
	"reflect"
	"strings"
	"testing"
)

const (
	beforeDisks = `<domain type='kvm'><uuid>00112233-4455-6677-8899-aabbccddeeff</uuid><of-a-later-libvirt a='1'/>` +
		`<devices>`
	otherDisk = `<disk type='file'><source file='/other'/><target dev='vdb'/><later/></disk>`
	overlay   = `<disk type='file'><driver type='qcow2'/><source file='/top'/><target dev='vda'/>
		<backingStore type='file'><format type='qcow2'/><source file='/middle'/></backingStore></disk>`
	domainXML = beforeDisks + overlay + otherDisk + `</devices></domain>`
)

func TestEditChangesOnlyItsDisk(t *testing.T) {
	top, middle := Source{Path: "/top", Format: "qcow2"}, Source{Path: "/middle", Format: "qcow2"}
	base := Source{Path: "/a & b", Format: "raw"}
	for name, c := range map[string]struct {
		edit DiskEdit
		want Disk
	}{
		"flattened": {DiskEdit{Former: top, Chain: []Source{{}}, Ends: true}, Disk{Source: top, ChainEnds: true}},
		"a new base": {
			DiskEdit{Former: top, Chain: []Source{{}, middle, base}},
			Disk{Source: top, Backing: []Source{middle, base}},
		},
		"another top": {
			DiskEdit{Former: base, Chain: []Source{{}}, Ends: true}, Disk{Source: top, Backing: []Source{middle}},
		},
	} {
		c.edit.Target, c.want.Target = "vda", "vda"
		edited, err := EditDisks(domainXML+"\x00", []DiskEdit{c.edit})
		if err != nil || !strings.HasPrefix(edited, beforeDisks) ||
			!strings.HasSuffix(edited, otherDisk+"</devices></domain>\x00") {
			t.Fatalf("%s: got %s: %v", name, edited, err)
		}
		definition, err := ParseDefinition(strings.TrimSuffix(edited, "\x00"))
		if err != nil || !reflect.DeepEqual(definition.Disks[0], c.want) {
			t.Errorf("%s: got %s: %v", name, edited, err)
		}
	}
}

func TestNetworkDiskIsKnownByOneServerInCommon(t *testing.T) {
	const volume Address = "rbd://mon1:6789,mon2:6789/volumes/one"
	for other, want := range map[Address]bool{
		volume:                                  true,
		"rbd://MON2:3300,mon3:3300/volumes/one": true,
		"rbd://mon3:6789/volumes/one":           false,
		"rbd://mon1:6789/volumes/two":           false,
		"nbd://mon1:6789/volumes/one":           false,
	} {
		if got := volume.IsSameOnAnyHost(other); got != want {
			t.Errorf("%s: got %t", other, got)
		}
	}
	for _, local := range []Address{
		"nbd://127.0.0.1:10809/one", "nbd://::1:/one", "gluster://localhost:/one", "rbd:///one",
		Address("nbd://" + socketHost("/run/a") + "/"),
	} {
		if !local.IsLocal() || local.IsSameOnAnyHost(local) {
			t.Errorf("%s is taken for the same on any host", local)
		}
	}
}

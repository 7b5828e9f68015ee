package domxml

import (
	"slices"
	"strings"
	"testing"
)

func TestAPromotedGuestHasItsReplicasFilesAndANewGenID(t *testing.T) {
	const guest = `<domain><name>g</name><uuid>9e1b89e0-b6cc-3599-3e47-44a521cb58d9</uuid>
	<genid>11111111-2222-3333-4444-555555555555</genid>
	<devices>
		<disk type='network' device='lun' sgio='filtered'><driver name='qemu' type='raw' cache='none'/>
			<auth username='u'><secret type='iscsi' usage='x'/></auth>
			<source protocol='iscsi' name='iqn/1'><host name='san'/></source><target dev='sda'/></disk>
		<disk type='file'><source file='/swap'/><target dev='sdb'/></disk>
		<disk type='file'><source file='/scratch'/><target dev='sdc'/></disk>
		<disk type='file'><source file='/shared'/><target dev='sdd'/></disk>
	</devices></domain>`
	chain := []Source{{Path: "/a" + OverlaySuffix, Format: "qcow2"}, {Path: "/layer", Format: "qcow2"}, {Path: "/a", Format: "raw"}}
	promoted, err := Promotion{
		Disks: map[string]Images{"sda": {Chain: chain}}, Without: []string{"sdb"}, Paths: map[string]string{"sdc": "/new", "sdd": ""},
	}.Apply(guest)
	if err != nil {
		t.Fatal(err)
	}
	for _, gone := range []string{"11111111", "iscsi", "lun", "sgio", "/swap", "/scratch"} {
		if strings.Contains(promoted, gone) || !strings.Contains(promoted, "<genid/>") || !strings.Contains(promoted, `cache="none"`) {
			t.Fatalf("it should lack %s, and keep the rest:\n%s", gone, promoted)
		}
	}
	merged, err := WithoutOverlays(promoted)
	if err != nil {
		t.Fatal(err)
	}
	definition, err := ParseDefinition(merged)
	if err != nil {
		t.Fatal(err)
	}
	var disks []string
	for _, disk := range definition.Disks {
		disks = append(disks, disk.Path+" "+disk.Format)
	}
	if want := []string{"/a raw", "/new raw", "/shared raw"}; !slices.Equal(disks, want) {
		t.Errorf("once its overlay is merged, it has %q, want %q", disks, want)
	}
}

package resource

import (
	"slices"
	"strings"
	"testing"

	"handoff/internal/virt/domxml"
)

const toRename = `<qemu-migration><source file='/a/cookie'/><domain>
<metadata><x:m xmlns:x='y'><source file='/a/theirs'/></x:m></metadata>
<os><nvram template='/a/vars'>/a/nvram</nvram><cmdline>/a/guest</cmdline></os>
<devices><newer/>
<disk type='file'><source file="/a/it's"/><backingStore><source file='/a/base'><seclabel/></source></backingStore>
</disk>
<filesystem><source dir='/other'/><target dir='/a/tag'/></filesystem>
<interface type='network'><source network='nat' portid='1' portgroup='g' bridge='virbr0'/></interface>
<interface type='direct'><source dev='eth0' mode='bridge'/></interface>
<interface type='bridge'><source bridge="stays"/></interface>
</devices></domain></qemu-migration>` + "\x00"

func TestRenamingChangesOnlyTheHostsNames(t *testing.T) {
	networks := map[string]domxml.Network{
		"nat":   {Kind: domxml.Bridge, Name: "br0"},
		"eth0":  {Kind: domxml.Macvtap, Name: "eno1"},
		"stays": {Kind: domxml.Bridge, Name: "stays"},
	}
	got, err := Renaming{
		Path:    func(path string) string { return strings.Replace(path, "/a/", "/b&/", 1) },
		Network: func(network domxml.Network) domxml.Network { return networks[network.Name] },
	}.Apply(toRename)
	want := strings.NewReplacer(
		`'/a/vars'>/a/nvram`, `'/b&amp;/vars'>/b&amp;/nvram`, `"/a/it's"`, `'/b&amp;/it&#39;s'`, `/a/base`,
		`/b&amp;/base`, `eth0`, `eno1`,
		`'network'><source network='nat' portid='1' portgroup='g' bridge='virbr0'`, `'bridge'><source bridge='br0'`,
	).Replace(toRename)
	want = strings.Replace(want, `dev='eno1' mode='bridge'`, `mode='bridge' dev='eno1'`, 1)
	if err != nil || got != want {
		t.Errorf("got %v and\n%s\nwant\n%s", err, got, want)
	}

	var names Names
	err = names.Add(toRename)
	if err != nil || !slices.Equal(names.Paths, []string{"/a/base", "/a/it's", "/a/nvram", "/a/vars", "/other"}) ||
		!slices.Equal(names.Networks, []string{"eth0", "nat", "stays"}) {
		t.Errorf("the names are %v, with %v", names, err)
	}
}

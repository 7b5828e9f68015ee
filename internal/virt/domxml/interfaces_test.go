package domxml

import (
	"slices"
	"strings"
	"testing"
)

func TestReplugGoesThereAndBack(t *testing.T) {
	const document = `<domain><devices>
		<interface type='network'><mac address='52:54:00:AA:00:01'/><vlan><tag id='7'/></vlan>
			<source network='a&amp;b' portgroup='gold' portid='x' bridge='virbr0'/>
			<bandwidth><inbound average='9' floor='1'/></bandwidth><filterref filter='clean-traffic'/></interface>
		<disk><source file='/x'/></disk>
		<interface type='user'><mac address='52:54:00:aa:00:02'/></interface>
	</devices></domain>`
	want := []Interface{
		{MAC: "52:54:00:aa:00:01", Plug: Plug{
			VirtualNetwork, "a&b", "gold",
			"<vlan><tag id='7'/></vlan><bandwidth><inbound average='9' floor='1'/></bandwidth>",
		}, Filter: Filter{Name: "clean-traffic"}},
		{MAC: "52:54:00:aa:00:02", Plug: Plug{Kind: "user"}},
	}
	original := want[0].Plug
	edited := document
	for _, plug := range []Plug{original, {Kind: Bridge, Name: "br0"}, original} {
		var err error
		edited, err = Replug(edited, map[string]Plug{want[0].MAC: plug, want[1].MAC: plug})
		if err != nil {
			t.Fatal(err)
		}
		want[0].Plug = plug
		if nics, err := Interfaces(edited); err != nil || !slices.Equal(nics, want) {
			t.Fatalf("got %+v, %v; want %+v", nics, err, want)
		}
		if !strings.Contains(edited, "clean-traffic") || strings.Contains(edited, "portid") {
			t.Fatalf("the filter must stay, and the port must go:\n%s", edited)
		}
	}
}

func TestRepluggedInterfaceIsOneElementWithOneLinkState(t *testing.T) {
	const document = `<domain><devices><disk/><interface type='bridge'><mac address='52:54:00:00:00:01'/>` +
		`<source bridge='hf0'/><link state='up'/></interface><video/></devices></domain>`
	const want = `<interface type='network'><mac address='52:54:00:00:00:01'/>` +
		`<source network='default'/><link state='down'/></interface>`
	plug := Plug{Kind: VirtualNetwork, Name: "default"}
	if got, err := RepluggedInterface(document, "52:54:00:00:00:01", plug, true); err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
	if _, err := RepluggedInterface(document, "52:54:00:00:00:02", plug, true); err == nil {
		t.Error("an interface that is not there was found")
	}
}

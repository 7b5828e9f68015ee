package virt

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
	want := []Card{
		{MAC: "52:54:00:aa:00:01", Plug: Plug{
			VirtualNetwork, "a&b", "gold", "<vlan><tag id='7'/></vlan><bandwidth><inbound average='9' floor='1'/></bandwidth>",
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
		if cards, err := Cards(edited); err != nil || !slices.Equal(cards, want) {
			t.Fatalf("got %+v, %v; want %+v", cards, err, want)
		}
		if !strings.Contains(edited, "clean-traffic") || strings.Contains(edited, "portid") {
			t.Fatalf("the filter must stay, and the port must go:\n%s", edited)
		}
	}
}

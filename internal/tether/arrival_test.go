package tether

import (
	"strings"
	"testing"
)

func TestFilterThatWaitsForALeaseIsRefused(t *testing.T) {
	const snoops = `<parameter name='CTRL_IP_LEARNING' value='DHCP'/>`
	const address = `<parameter name='IP' value='192.168.1.10'/>`
	for filter, want := range map[string]struct{ isFiltered, isRefused bool }{
		``:                        {},
		`<filterref filter='f'/>`: {isFiltered: true},
		`<filterref filter='f'><parameter name='CTRL_IP_LEARNING' value='any'/></filterref>`: {isFiltered: true},
		`<filterref filter='f'>` + snoops + address + `</filterref>`:                         {isFiltered: true},
		`<filterref filter='f'>` + snoops + `</filterref>`:                                   {isRefused: true},
	} {
		xml := `<domain><devices><interface type='bridge'><mac address='52:54:00:00:00:01'/><source bridge='br0'/>` +
			filter + `</interface></devices></domain>`
		var away Away
		_, err := away.takeInterfaces([]Interface{{MAC: "52:54:00:00:00:01"}}, xml)
		switch {
		case want.isRefused && (err == nil || !strings.Contains(err.Error(), "from DHCP")):
			t.Errorf("%s: got %v, want a refusal", filter, err)
		case !want.isRefused && (err != nil || away.Interfaces[0].IsFiltered != want.isFiltered):
			t.Errorf("%s: got %+v, %v", filter, away.Interfaces, err)
		}
	}
}

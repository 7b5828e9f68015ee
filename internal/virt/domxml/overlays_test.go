package domxml

import (
	"reflect"
	"strings"
	"testing"
)

func TestOverlaysComeOffAsTheyWentOn(t *testing.T) {
	const volume = `<disk type='volume'><driver type='raw'/><source pool='p' volume='v' startupPolicy='optional'/>` +
		`<target dev='vdc'/></disk>`
	document := beforeDisks + overlay + otherDisk + volume + `</devices></domain>`
	stacked, err := WithOverlays(document, []Stack{
		{Image: Source{Path: "/top"}, Layers: []string{"/top" + OverlaySuffix, "/second", "/first"}},
		{Image: Source{Pool: "p", Volume: "v"}, Layers: []string{"/pool/v" + OverlaySuffix}},
	})
	if err != nil || !strings.Contains(stacked, otherDisk) {
		t.Fatalf("got %s: %v", stacked, err)
	}
	disks := disksOf(t, stacked)
	var chain []string
	for _, image := range disks[0].Chain() {
		chain = append(chain, image.Path)
	}
	if want := []string{"/top" + OverlaySuffix, "/second", "/first", "/top", "/middle"}; !reflect.DeepEqual(chain, want) {
		t.Errorf("the chain is %v, want %v", chain, want)
	}
	if top := disks[2]; !top.HasOverlay() || top.Format != "qcow2" || !top.IsOptional || top.Backing[0].Format != "raw" {
		t.Errorf("the volume has become %+v", top)
	}
	plain, err := WithoutOverlays(stacked)
	if err != nil || !reflect.DeepEqual(disksOf(t, plain), disksOf(t, document)) {
		t.Errorf("got %s: %v", plain, err)
	}
}

func TestAnOverlayComesOutFromBeneathASnapshot(t *testing.T) {
	document := beforeDisks + overlay + `</devices></domain>`
	above := func(layers ...string) string {
		stacked, err := WithOverlays(document, []Stack{{Image: Source{Path: "/top"}, Layers: layers}})
		if err != nil {
			t.Fatal(err)
		}
		return stacked
	}
	plain, err := WithoutOverlays(above("/later", "/snapshot", "/top"+OverlaySuffix, "/point"))
	if err != nil || !reflect.DeepEqual(disksOf(t, plain), disksOf(t, above("/later", "/snapshot"))) {
		t.Errorf("got %s: %v", plain, err)
	}
}

func TestAnOverlayWithoutItsImageStaysOn(t *testing.T) {
	document := strings.Replace(domainXML, "'/top'", "'/top"+OverlaySuffix+"'", 1)
	if plain, err := WithoutOverlays(document); err == nil {
		t.Errorf("got %s", plain)
	}
}

func disksOf(t *testing.T, document string) []Disk {
	t.Helper()
	definition, err := ParseDefinition(document)
	if err != nil {
		t.Fatal(err)
	}
	return definition.Disks
}

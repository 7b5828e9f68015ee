package migrate

import (
	"context"
	"testing"
)

func TestTurnsComeInOrder(t *testing.T) {
	line := turns{limit: 1}
	var places []*latch
	var leave []func()
	for range 4 {
		ctx, cancel := context.WithCancel(t.Context())
		places, leave = append(places, line.join(ctx)), append(leave, cancel)
	}
	if !places[0].isSet() || places[1].isSet() {
		t.Fatal("the first is not alone")
	}
	leave[1]()
	leave[0]()
	if <-places[2].done; places[3].isSet() || line.sending() != 1 {
		t.Error("the last went before its turn")
	}
	if line.change(func() { line.limit = 9 }); !places[3].isSet() || line.sending() != 2 {
		t.Error("a higher limit let nobody in")
	}
}

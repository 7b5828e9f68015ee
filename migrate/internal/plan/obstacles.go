package plan

import (
	"fmt"
	"strings"
)

// Obstacles are all the reasons why a guest cannot move. Each says what to do about it.
type Obstacles []string

// Add leaves out errors that are nil.
func (o *Obstacles) Add(errs ...error) {
	for _, err := range errs {
		if err != nil {
			*o = append(*o, err.Error())
		}
	}
}

// Err returns nil if there are none.
func (o Obstacles) Err() error {
	if len(o) == 0 {
		return nil
	}
	return o
}

func (o Obstacles) Error() string {
	if len(o) == 1 {
		return o[0]
	}
	return fmt.Sprintf("there are %d obstacles:\n- %s", len(o), strings.Join(o, "\n- "))
}

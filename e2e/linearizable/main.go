// Command linearizable checks a history of object operations, read as JSON from the file it is given, with porcupine.
// It prints each key that has no legal order, and exits with 1 if there is one.
package main

import (
	"encoding/json"
	"fmt"
	"log"
	"math"
	"os"
	"time"

	"github.com/anishathalye/porcupine"
)

const timeLimit = time.Minute

// An operation on one key. Values are unique, and the empty one means that there is no object.
type operation struct {
	Key string
	// "get", "put", or "swap", which is a put on the condition that the value is Expected. A delete puts "".
	Kind            string
	Value, Expected string
	// "done", "refused" (the condition failed) or "unknown" (it may take effect at any later time, or never).
	Outcome    string
	Start, End int64
}

func step(state, input, _ any) []any {
	op := input.(operation)
	holds := op.Kind != "swap" || state == op.Expected
	switch {
	case op.Kind == "get":
		return statesIf(state == op.Value, state)
	case op.Outcome == "refused":
		return statesIf(!holds, state)
	case op.Outcome == "unknown":
		return append(statesIf(holds, op.Value), state)
	default:
		return statesIf(holds, op.Value)
	}
}

func statesIf(legal bool, state any) []any {
	if legal {
		return []any{state}
	}
	return nil
}

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: linearizable HISTORY.json")
	}
	text, err := os.ReadFile(os.Args[1])
	if err != nil {
		log.Fatal(err)
	}
	var history []operation
	if err := json.Unmarshal(text, &history); err != nil {
		log.Fatal(err)
	}
	byKey := map[string][]porcupine.Operation{}
	for _, op := range history {
		if op.Outcome == "unknown" {
			op.End = math.MaxInt64
		}
		byKey[op.Key] = append(byKey[op.Key], porcupine.Operation{Input: op, Call: op.Start, Return: op.End})
	}
	register := porcupine.NondeterministicModel{Init: func() []any { return []any{""} }, Step: step}
	exitCode := 0
	for key, operations := range byKey {
		if result := porcupine.CheckOperationsTimeout(register.ToModel(), operations, timeLimit); result != porcupine.Ok {
			fmt.Printf("%s: %s\n", key, result)
			exitCode = 1
		}
	}
	os.Exit(exitCode)
}

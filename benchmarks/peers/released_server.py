"""The other end of `released.Server`: a script that holds one optimizer, and calls it as it is told."""

import pickle
import sys
import warnings

import vrpopt


def send(*message: object) -> None:
    pickle.dump(message, sys.stdout.buffer)
    sys.stdout.flush()


def main() -> None:
    warnings.simplefilter("ignore")
    send(vrpopt.__file__, vrpopt.__version__)
    optimizer = None
    while sys.stdin.buffer.peek():
        name, arguments, keywords = pickle.load(sys.stdin.buffer)
        try:
            if name == "new":
                optimizer, answer = vrpopt.VRPOptimizer(*arguments, **keywords), None
            else:
                answer = getattr(optimizer, name)(*arguments, **keywords)
        except Exception as error:  # The benchmark records it, as it does any solver's.
            answer = error
        send(answer, optimizer is None or optimizer.done)


if __name__ == "__main__":
    main()

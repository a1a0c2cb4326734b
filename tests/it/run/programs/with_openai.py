import openai

client = openai.OpenAI(max_retries=0)
question = [{"role": "user", "content": "What is my key?"}]

for chunk in client.chat.completions.create(model="any", messages=question, stream=True):
    print(chunk.choices[0].delta.content, flush=True)

try:
    client.models.retrieve("error")
except openai.AuthenticationError as error:
    print(error.body["message"])
